//! `/openapi.json`, gathered from the annotations on the handlers.
//!
//! A handler lists its own answers. What any request may meet, a refusal or the need for a token, is added here.

pub mod parameters;
pub mod shapes;

use std::sync::LazyLock;

use axum::response::Response;
use http::Uri;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{self, Content, Ref, ResponseBuilder};
use utoipa::{Modify, OpenApi};

use super::{
    Problem, admin, atomic, backup, batch, json, key, links, prefix, problem, query, sessions, watch,
};

#[derive(OpenApi)]
#[openapi(
    info(title = "Covey", description = "A replicated cache. Every member holds a full copy and takes writes."),
    paths(
        key::get, key::head, key::put, key::delete,
        prefix::scan, prefix::count, prefix::delete, batch::run,
        atomic::patch, atomic::increment, watch::watch,
        sessions::create, sessions::list, sessions::open, sessions::show, sessions::heartbeat, sessions::close,
        backup::export, backup::import,
        admin::cluster, admin::stats, admin::leave, admin::rejoin, admin::repair,
        links::status, links::suspend_link, links::resume_link, links::limit_link, links::sync_link,
        links::backfill_link, links::suspend_feed, links::resume_feed, links::limit_feed,
    ),
    components(schemas(shapes::Problem, shapes::Change)),
    modifiers(&Refusals, &Token),
)]
struct Description;

struct Refusals;

impl Modify for Refusals {
    fn modify(&self, description: &mut openapi::OpenApi) {
        let refusal = |meaning: &str| {
            let problem = Content::new(Some(Ref::from_schema_name("Problem")));
            ResponseBuilder::new().description(meaning).content(problem::MEDIA_TYPE, problem).build().into()
        };
        for path in description.paths.paths.values_mut() {
            let operations = [
                &mut path.get,
                &mut path.head,
                &mut path.put,
                &mut path.post,
                &mut path.patch,
                &mut path.delete,
            ];
            for operation in operations.into_iter().flatten() {
                operation.responses.responses.extend([
                    ("4XX".into(), refusal("The request was refused")),
                    ("5XX".into(), refusal("The member cannot do it now")),
                ]);
            }
        }
    }
}

struct Token;

impl Modify for Token {
    fn modify(&self, description: &mut openapi::OpenApi) {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        description.components.get_or_insert_default().add_security_scheme("token", bearer);
        // The empty requirement is for a member without a token.
        let token = SecurityRequirement::new::<_, _, &str>("token", []);
        description.security = Some(vec![SecurityRequirement::default(), token]);
    }
}

pub async fn serve(uri: Uri) -> Result<Response, Problem> {
    static DESCRIPTION: LazyLock<openapi::OpenApi> = LazyLock::new(Description::openapi);
    query::parameters(&uri, [])?;
    Ok(json::respond(&*DESCRIPTION))
}
