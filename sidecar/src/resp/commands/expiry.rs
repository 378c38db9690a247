//! Lifetimes. The decider changes them, so that the value they are given to is the current one.

use covey_commands::arguments::ExpireIf;
use covey_resp::Request;

use super::Planned;
use super::strings::valueless;
use crate::cache::Expiry;
use crate::cache::atomic::{Action, Atomic};
use crate::hub::wall_time;
use crate::resp::arguments::Time;
use crate::resp::waits::Shape;

pub fn expire(request: Request, time: Time) -> Planned {
    let (rule, lifetime) = (ExpireIf::parse(request)?, time.any(&request[2], request, wall_time)?);
    valueless(Atomic::new(Action::Expire(lifetime.into(), rule)), Shape::OneOrZero)
}

pub fn persist(_: Request) -> Planned {
    let rule = ExpireIf { expiring: true, ..ExpireIf::default() };
    valueless(Atomic::new(Action::Expire(Expiry::Never, rule)), Shape::OneOrZero)
}
