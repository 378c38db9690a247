//! Errors as `application/problem+json` (RFC 9457). `code` is for programs and stays the same;
//! `detail` is for people, and names the cause and the cure.

use std::borrow::Cow;
use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode, Uri};
use serde::ser::{Serialize, SerializeStruct, Serializer};

use crate::budget::Busy;
use crate::cache;

pub const MEDIA_TYPE: &str = "application/problem+json";

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    code: &'static str,
    detail: Cow<'static, str>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { status, code, detail: detail.into() }
    }

    pub fn invalid(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid", detail)
    }

    pub fn too_large(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", detail)
    }

    pub fn busy(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", detail)
    }

    pub fn stopping() -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "not-ready", "this member is stopping; try another")
    }

    pub fn no_route(uri: &Uri, hint: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, "no-route", format!("there is no route {}; {hint}", uri.path()))
    }

    pub fn wrong_method(method: &Method) -> Self {
        let detail = format!("this route does not take {method}; the Allow header lists what it takes");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "wrong-method", detail)
    }

    /// Rewrites the detail, to say where in a larger request the problem lies.
    pub fn explain(self, detail: impl FnOnce(&dyn Display) -> String) -> Self {
        Self { detail: detail(&self.detail).into(), ..self }
    }

    pub fn status(&self) -> StatusCode {
        self.status
    }

    pub fn into_detail(self) -> String {
        self.detail.into_owned()
    }

    /// The whole response, for writing to a socket. Each of `headers` ends with CRLF.
    pub fn to_http(&self, headers: &str) -> String {
        let (status, body) = (self.status, self.to_json());
        format!(
            "HTTP/1.1 {status}\r\n{headers}content-type: {MEDIA_TYPE}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    fn to_json(&self) -> String {
        serde_json::to_string(self).expect("strings and numbers serialize") + "\n"
    }
}

impl Serialize for Problem {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Problem", 4)?;
        fields.serialize_field("status", &self.status.as_u16())?;
        fields.serialize_field("title", &self.status.canonical_reason())?;
        fields.serialize_field("code", self.code)?;
        fields.serialize_field("detail", &self.detail)?;
        fields.end()
    }
}

impl From<cache::Error> for Problem {
    fn from(error: cache::Error) -> Self {
        use cache::Error::*;
        let (status, code) = match &error {
            NotReady(_) => (StatusCode::SERVICE_UNAVAILABLE, "not-ready"),
            Stale(_) => (StatusCode::SERVICE_UNAVAILABLE, "stale"),
            CutOff => (StatusCode::SERVICE_UNAVAILABLE, "cut-off"),
            Busy(_) | NotHeld => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            NoMajority => (StatusCode::SERVICE_UNAVAILABLE, "no-majority"),
            ReadOnly => (StatusCode::FORBIDDEN, "read-only"),
            EmptyKey | ContentTypeTooLong(_) => (StatusCode::BAD_REQUEST, "invalid"),
            NoDisk => (StatusCode::BAD_REQUEST, "no-disk"),
            KeyTooLong(_) | ValueTooLarge { .. } => (StatusCode::PAYLOAD_TOO_LARGE, "too-large"),
            Full => (StatusCode::INSUFFICIENT_STORAGE, "full"),
            DiskFailed(_) => (StatusCode::INSUFFICIENT_STORAGE, "disk-failed"),
            AckTimeout(_) => (StatusCode::GATEWAY_TIMEOUT, "ack-timeout"),
            VersionTimeout(_) => (StatusCode::GATEWAY_TIMEOUT, "version-timeout"),
            Undecided => (StatusCode::GATEWAY_TIMEOUT, "undecided"),
            Unseen(_) | Unconfirmed(..) => (StatusCode::GATEWAY_TIMEOUT, "unconfirmed"),
            LeaseTimeout => (StatusCode::GATEWAY_TIMEOUT, "lease-timeout"),
            LeaseVoid => (StatusCode::PRECONDITION_FAILED, "lease-void"),
            NoSession => (StatusCode::NOT_FOUND, "no-session"),
            Unsupported => (StatusCode::SERVICE_UNAVAILABLE, "unsupported"),
            NotAnInteger | NotAFloat => (StatusCode::CONFLICT, "not-a-number"),
            Overflow => (StatusCode::CONFLICT, "overflow"),
            WrongType => (StatusCode::CONFLICT, "wrong-type"),
            NotJson => (StatusCode::CONFLICT, "not-json"),
            BadPatch(_) => (StatusCode::BAD_REQUEST, "invalid"),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<Busy> for Problem {
    fn from(busy: Busy) -> Self {
        cache::Error::from(busy).into()
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(_: tokio::task::JoinError) -> Self {
        Self::stopping()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = Response::new(self.to_json().into());
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
        match self.status {
            StatusCode::SERVICE_UNAVAILABLE => headers.insert(RETRY_AFTER, HeaderValue::from_static("1")),
            StatusCode::UNAUTHORIZED => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            _ => None,
        };
        response
    }
}
