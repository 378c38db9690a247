//! The memory of frames that travel in fragments. The node holds it, and it counts in the budget from here.

use std::pin::Pin;
use std::task::{Context, Poll};

use covey_core::wire::frame::Body;
use covey_core::wire::{Fragment, Frame};
use tokio::time::{Instant, Sleep};

use crate::budget::{BULKY, Share};
use crate::grpc::{Account, RETRY};

/// The fragmented frames of one direction of a connection.
#[derive(Debug)]
pub(super) struct UnderWay {
    share: Share,
    by_lane: [usize; 2],
}

impl UnderWay {
    pub fn new(account: &Account) -> Self {
        Self { share: account.share(), by_lane: [0; 2] }
    }

    /// Whether this frame begins a large one, and nothing else here waits to be finished.
    pub fn may_give_way(&self, frame: &Frame) -> bool {
        self.by_lane == [0; 2] && fragment(frame).is_some_and(|fragment| fragment.total >= BULKY as u64)
    }

    pub fn note(&mut self, frame: &Frame) {
        let Some(fragment) = fragment(frame) else { return };
        // The node ends a connection on which more is announced.
        let total = fragment.total.min(covey_config::LARGEST_VALUE) as usize;
        self.by_lane[fragment.lane() as usize] = if fragment.is_last() { 0 } else { total };
        self.share.hold(self.by_lane.iter().sum());
        self.share.budget().message_moves(total);
    }
}

fn fragment(frame: &Frame) -> Option<&Fragment> {
    if let Some(Body::Fragment(fragment)) = &frame.body { Some(fragment) } else { None }
}

/// Has a connection begin nothing large for a while, if the budget is spent on large frames that are moving.
#[derive(Debug)]
pub(super) struct Thrift {
    account: Account,
    since: Option<Instant>,
    retry: Option<Pin<Box<Sleep>>>,
}

impl Thrift {
    pub fn new(account: Account) -> Self {
        Self { account, since: None, retry: None }
    }

    /// `poll` is told whether it must be sparing.
    pub fn poll<T>(
        &mut self,
        context: &mut Context,
        poll: impl FnOnce(bool, &Context) -> Poll<T>,
    ) -> Poll<T> {
        let is_sparing = self.account.budget().is_congested()
            && self.since.get_or_insert_with(Instant::now).elapsed() < self.account.patience();
        let next = poll(is_sparing, context);
        if !is_sparing {
            (self.since, self.retry) = (None, None);
        } else if next.is_pending() {
            let retry = self.retry.insert(Box::pin(tokio::time::sleep(RETRY)));
            if retry.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
        }
        next
    }
}
