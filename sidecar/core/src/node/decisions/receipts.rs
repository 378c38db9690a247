//! The answers to requests whose origins may still be waiting, by which a copy of a request is recognised.
//!
//! A receipt goes when its origin says that it waits no longer, or when no copy can be valid any more.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::wire;

/// Whatever timeout an origin names, a member takes its requests only within its own.
const LONGEST: Duration = Duration::from_hours(1);

#[derive(Debug, Default)]
pub struct Receipts(BTreeMap<u32, Origin>);

#[derive(Debug, Default)]
struct Origin {
    /// It waits for no request below this number.
    oldest: u64,
    /// The highest number that has been decided, whether or not that has taken effect.
    newest: u64,
    until: Duration,
    receipts: BTreeMap<u64, wire::Receipt>,
}

/// What is known of a request.
#[derive(Debug)]
pub enum Known<'a> {
    /// No request with so high a number has been decided.
    New,
    /// It has no receipt here, but may have one that has yet to take effect.
    Perhaps,
    Decided(&'a wire::Receipt),
    /// Its origin has had an answer or has given up.
    Over,
}

impl Receipts {
    pub fn from(receipts: Vec<wire::Receipt>, now: Duration) -> Self {
        let mut table = Self::default();
        table.extend(receipts, now);
        table
    }

    fn origin(&mut self, origin: u32, number: u64, timeout: u64, now: Duration) -> &mut Origin {
        let origin = self.0.entry(origin).or_default();
        origin.until = origin.until.max(now + Duration::from_millis(timeout).min(LONGEST));
        origin.newest = origin.newest.max(number);
        origin
    }

    pub fn extend(&mut self, receipts: impl IntoIterator<Item = wire::Receipt>, now: Duration) {
        for receipt in receipts {
            let origin = self.origin(receipt.origin, receipt.id, receipt.timeout, now);
            origin.oldest = origin.oldest.max(receipt.oldest);
            origin.receipts.insert(receipt.id, receipt);
            while let Some(first) = origin.receipts.first_entry().filter(|first| *first.key() < origin.oldest)
            {
                first.remove();
            }
        }
    }

    /// Looks for a request that is about to be decided.
    pub fn look_up(&mut self, request: &wire::Request, now: Duration) -> Known<'_> {
        let is_new = self.0.get(&request.origin).is_none_or(|origin| request.id > origin.newest);
        let origin = self.origin(request.origin, request.id, request.timeout, now);
        if is_new {
            Known::New
        } else if request.id < origin.oldest {
            Known::Over
        } else {
            origin.receipts.get(&request.id).map_or(Known::Perhaps, Known::Decided)
        }
    }

    pub fn export(&self) -> Vec<wire::Receipt> {
        self.0.values().flat_map(|origin| origin.receipts.values().cloned()).collect()
    }

    pub fn expire(&mut self, now: Duration) {
        self.0.retain(|_, origin| now <= origin.until);
    }
}
