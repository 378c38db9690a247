//! The messages in the body of a request or a response.

use std::error::Error;
use std::io::Read;

use bytes::{Buf, Bytes};
use flate2::bufread::GzDecoder;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::Body;
use prost::Message;
use tonic::{Code, Status};

use super::{Account, CONNECTION, ENCODING, HEADER};
use crate::budget::{BULKY, Share};

#[derive(Debug)]
pub struct Incoming<B = hyper::body::Incoming> {
    body: B,
    /// What is left of the last chunk.
    chunk: Bytes,
    largest: usize,
    account: Account,
    /// Pays for the connection and for the latest message, until the next is asked for.
    share: Share,
}

impl<B: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin> Incoming<B> {
    /// Fails if the headers already end the call, or announce what cannot be read.
    pub fn new(headers: &HeaderMap, body: B, largest: usize, account: Account) -> Result<Self, Status> {
        check_status(headers)?;
        if !headers
            .get(http::header::CONTENT_TYPE)
            .is_some_and(|it| it.as_bytes().starts_with(b"application/grpc"))
        {
            return Err(Status::unimplemented("the other side does not speak gRPC"));
        } else if headers.get(ENCODING).is_some_and(|encoding| encoding != "gzip" && encoding != "identity") {
            return Err(Status::unimplemented("messages may be compressed only with gzip"));
        }
        Ok(Self { body, chunk: Bytes::new(), largest, share: account.share(), account })
    }

    /// `None` when the other side has ended the stream in good order. It must not be cancelled while the
    /// stream is still to be read.
    pub async fn message<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        self.message_in_parts(|| ()).await
    }

    /// As [`Self::message`]. If the message takes several chunks, each is told to `on_part`.
    pub async fn message_in_parts<M: Message + Default>(
        &mut self,
        on_part: impl FnMut(),
    ) -> Result<Option<M>, Status> {
        self.share.hold(CONNECTION);
        if !self.refill().await? {
            return Ok(None);
        }
        let mut header = self.read(HEADER, || ()).await?;
        let (flag, len) = (header.get_u8(), header.get_u32() as usize);
        self.check_size(len)?;
        if len >= BULKY && self.account.budget.is_congested() {
            Box::pin(self.account.await_room()).await;
        }
        let bytes = match (flag, self.read(len, on_part).await?) {
            (0, bytes) => bytes,
            (1, bytes) => self.unpack(&bytes)?,
            _ => return Err(Status::internal("a message has an unknown flag")),
        };
        M::decode(bytes).map(Some).map_err(|error| Status::internal(error.to_string()))
    }

    fn check_size(&self, len: usize) -> Result<(), Status> {
        if len <= self.largest {
            return Ok(());
        }
        Err(Status::out_of_range(format!("a message is too large: the limit is {} bytes", self.largest)))
    }

    fn unpack(&mut self, packed: &[u8]) -> Result<Bytes, Status> {
        let mut bytes = Vec::new();
        let unpacked = GzDecoder::new(packed).take(self.largest as u64 + 1).read_to_end(&mut bytes);
        self.check_size(
            unpacked.map_err(|error| Status::internal(format!("a message is damaged: {error}")))?,
        )?;
        self.share.hold(CONNECTION.max(bytes.len()));
        Ok(bytes.into())
    }

    /// Most messages lie within one chunk, and are not copied.
    async fn read(&mut self, len: usize, mut on_part: impl FnMut()) -> Result<Bytes, Status> {
        if self.chunk.len() >= len {
            return Ok(self.chunk.split_to(len));
        }
        // Memory that nothing has been written to is not resident.
        let mut whole = Vec::with_capacity(len);
        while whole.len() < len {
            if !self.refill().await? {
                return Err(Status::internal("the stream ended in the middle of a message"));
            }
            whole.extend_from_slice(&self.chunk.split_to(self.chunk.len().min(len - whole.len())));
            self.share.hold(CONNECTION.max(whole.len()));
            self.account.budget.message_moves(len);
            on_part();
        }
        Ok(whole.into())
    }

    /// Sees to it that `chunk` is not empty. False at the end of the body.
    async fn refill(&mut self) -> Result<bool, Status> {
        while self.chunk.is_empty() {
            // Even an empty chunk keeps HTTP/2 from using its buffer again.
            self.chunk = Bytes::new();
            let Some(frame) = self.body.frame().await else { return Ok(false) };
            match frame.map_err(|error| Status::from_error(error.into()))?.into_data() {
                Ok(chunk) => self.chunk = chunk,
                Err(frame) => frame.trailers_ref().map_or(Ok(()), check_status)?,
            }
        }
        Ok(true)
    }
}

fn check_status(headers: &HeaderMap) -> Result<(), Status> {
    Status::from_header_map(headers).filter(|status| status.code() != Code::Ok).map_or(Ok(()), Err)
}
