//! The result of a request, and its forms in frames.

use bytes::Bytes;

use crate::node::{Decided, RequestError};
use crate::wire::{self, Verdict};
use crate::{Stamp, Version, WriterId};

/// A longer reply is not kept for a copy of its request, which is then undecided.
const LONGEST_KEPT_REPLY: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    pub result: Result<Decided, RequestError>,
    /// The answer waits for every connected member, and not only for a majority.
    pub everywhere: bool,
}

impl Outcome {
    pub fn of(receipt: &wire::Receipt) -> Self {
        let result = receipt.answer.clone().and_then(read).unwrap_or(Err(RequestError::Undecided));
        Self { result, everywhere: receipt.everywhere }
    }

    pub fn receipt(&self, request: &wire::Request) -> wire::Receipt {
        let &wire::Request { origin, id, oldest, timeout, .. } = request;
        let result = match &self.result {
            Ok(decided) if decided.reply.len() > LONGEST_KEPT_REPLY => Err(RequestError::Undecided),
            result => result.clone(),
        };
        wire::Receipt {
            origin,
            id,
            oldest,
            timeout,
            answer: Some(write(result)),
            everywhere: self.everywhere,
        }
    }
}

/// The answer, without the request's id.
pub fn write(result: Result<Decided, RequestError>) -> wire::Answer {
    let (verdict, reply, version) = match result {
        Ok(Decided { reply, version }) => (Verdict::Decided, reply, version),
        Err(RequestError::NoMajority) => (Verdict::NoMajority, Bytes::new(), None),
        Err(RequestError::Undecided) => (Verdict::Undecided, Bytes::new(), None),
        Err(RequestError::Full) => (Verdict::Full, Bytes::new(), None),
    };
    let Version { stamp: Stamp(stamp), writer: WriterId(writer) } = version.unwrap_or_default();
    wire::Answer { verdict: verdict.into(), reply, stamp, writer, ..wire::Answer::default() }
}

/// `None` if the request was sent back.
pub fn read(answer: wire::Answer) -> Option<Result<Decided, RequestError>> {
    let version = (answer.stamp != 0)
        .then_some(Version { stamp: Stamp(answer.stamp), writer: WriterId(answer.writer) });
    match Verdict::try_from(answer.verdict).unwrap_or(Verdict::Undecided) {
        Verdict::NotOwner => None,
        Verdict::Decided => Some(Ok(Decided { reply: answer.reply, version })),
        Verdict::NoMajority => Some(Err(RequestError::NoMajority)),
        Verdict::Undecided => Some(Err(RequestError::Undecided)),
        Verdict::Full => Some(Err(RequestError::Full)),
    }
}
