//! The parameters that several routes take. Handlers read them through `query`, as bytes; a process test
//! checks that each route takes exactly those that are described for it.

#![expect(dead_code, reason = "these types only describe")]

use utoipa::IntoParams;

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct KeyPath {
    /// Up to 4,096 bytes. It may hold `/`
    #[param(min_length = 1, example = "greeting")]
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Prefix {
    /// Only the keys that begin with this
    prefix: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OnlyUp {
    /// Leave out the keys whose session has missed its heartbeats
    up: Option<bool>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Lifetime {
    /// A duration such as `250ms`, `30s` or `1h30m`, or `never`
    #[param(pattern = "^(never| *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *)$", example = "10m")]
    ttl: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Acknowledged {
    /// How far the write must get before the answer comes
    #[param(inline)]
    ack: Option<Ack>,
}

#[derive(utoipa::ToSchema)]
#[schema(rename_all = "lowercase")]
enum Ack {
    Local,
    Disk,
    Quorum,
    All,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
pub struct Conditional {
    /// The key must be at one of these versions, or with `*` must exist
    #[param(rename = "If-Match", nullable = false)]
    if_match: Option<String>,
    /// The key must be at none of these versions, or with `*` must not exist
    #[param(rename = "If-None-Match", nullable = false)]
    if_none_match: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Reading {
    /// Wait until this member has the key at this version or a newer one
    #[param(pattern = "^\"*[0-9a-fA-F]{24}\"*$")]
    min_version: Option<String>,
    /// Ask the decider, so that the answer shows every atomic write that has ended. It needs a majority
    consistent: Option<bool>,
    /// On a miss, take the lease to fill the key for this long, or wait for the caller that has it. At most `1m`
    #[param(pattern = "^ *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *$", example = "2s")]
    lease: Option<String>,
    /// With `lease`, the longest wait for another caller. At most `5m`
    #[param(pattern = "^ *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *$")]
    wait: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Fresh {
    /// Refuse the read if the member has been out of touch with a majority for longer
    #[param(pattern = "^ *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *$", example = "5s")]
    max_stale: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct InSession {
    /// Attach the key to this session
    #[param(pattern = "^[A-Za-z0-9.:_-]{1,128}$")]
    session: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct SessionPath {
    #[param(pattern = "^[A-Za-z0-9.:_-]{1,128}$", example = "web-0")]
    id: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SessionTerms {
    /// The silence after which the session's keys are down, from `100ms` to `1d`
    #[param(pattern = "^ *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *$", default = "10s")]
    ttl: Option<String>,
    /// The further silence after which they are removed, up to `1d`
    #[param(pattern = "^ *(0|([0-9.]+ *(d|h|m|s|ms|us|ns) *)+) *$", default = "30s")]
    grace: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct NamePath {
    #[param(pattern = "^[a-z0-9-]{1,63}$", example = "east")]
    name: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Workers {
    /// The shards that each member repairs at once. Left out, it returns to its setting
    #[param(minimum = 1, maximum = 32)]
    workers: Option<u32>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Bandwidth {
    /// Bytes a second. Left out, it returns to its setting
    #[param(example = "10Mi")]
    bandwidth: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Over {
    /// Only what was written in the last `1h`, say, or in `FROM..TO` (RFC 3339)
    #[param(default = "all")]
    over: Option<String>,
}
