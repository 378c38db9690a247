//! Large frames in fragments, so that others can pass between them.
//!
//! Whatever the sockets have taken can no longer be passed, and they take seconds' worth of a slow link. So each
//! fragment is confirmed, and only so many are under way as keep the delay near its least.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use crate::node::Loss;
use crate::replica::Replica;
use crate::wire::{self, Lane, frame::Body as Frame};

/// How much longer than the quickest a fragment may take before fewer are sent.
const TOLERATED_DELAY: Duration = Duration::from_millis(100);
/// After a pause of this length the link may be another.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Fragments {
    /// By lane: the frame that is being sent, and how much of it has gone.
    leaving: [(Bytes, usize); 2],
    /// By lane: what has come of a frame, and its full length.
    arriving: [(Vec<u8>, usize); 2],
    window: Window,
    /// The bytes that the main lane has sent since the side lane's last turn.
    lead: usize,
}

#[derive(Debug, Default)]
struct Window {
    size: usize,
    /// The length of each fragment that has yet to be confirmed, and when it left.
    under_way: VecDeque<(usize, Duration)>,
    quickest: Option<Duration>,
    used_at: Duration,
}

impl wire::Fragment {
    /// Whether it completes its frame.
    pub fn is_last(&self) -> bool {
        self.offset.saturating_add(self.bytes.len() as u64) >= self.total
    }
}

impl Fragments {
    pub fn is_sending(&self, lane: Lane) -> bool {
        !self.leaving[lane as usize].0.is_empty()
    }

    /// The lane must be free.
    pub fn begin(&mut self, lane: Lane, frame: Frame) {
        let bytes = wire::Frame { body: Some(frame), traceparent: String::new() }.encode_to_vec();
        self.leaving[lane as usize] = (bytes.into(), 0);
    }

    /// Whether a fragment may go now.
    pub fn has_room(&self) -> bool {
        let Window { under_way, size, .. } = &self.window;
        under_way.is_empty() || under_way.iter().map(|(len, _)| len).sum::<usize>() < *size
    }

    /// The lanes get equal shares of a link that both could fill.
    pub fn is_turn_of_side_lane(&self, replica: &Replica) -> bool {
        self.lead >= self.fragment_len(replica)
    }

    pub fn note_main_frame(&mut self, len: usize) {
        self.lead = self.lead.saturating_add(len);
    }

    fn fragment_len(&self, replica: &Replica) -> usize {
        (self.window.size / 4).clamp(replica.large_value / 4, replica.large_value * 4)
    }

    /// The next fragment of the frame that the lane is sending.
    pub fn next(&mut self, lane: Lane, replica: &Replica) -> Frame {
        let (now, window) = (replica.clock.uptime(), &mut self.window);
        if window.under_way.is_empty() && (window.size == 0 || now > window.used_at + PAUSE) {
            window.size = replica.large_value;
        }
        let most = self.fragment_len(replica);
        let (frame, sent) = &mut self.leaving[lane as usize];
        let (offset, total) = (*sent, frame.len());
        *sent = total.min(offset + most);
        let bytes = frame.slice(offset..*sent);
        if *sent == total {
            *frame = Bytes::new();
        }
        self.window.under_way.push_back((bytes.len(), now));
        self.lead = if lane == Lane::Side { 0 } else { self.lead.saturating_add(bytes.len()) };
        Frame::Fragment(wire::Fragment {
            lane: lane.into(),
            total: total as u64,
            offset: offset as u64,
            bytes,
        })
    }

    /// The peer has taken the oldest fragment that was under way.
    pub fn take_confirmation(&mut self, replica: &Replica) {
        let (now, window) = (replica.clock.uptime(), &mut self.window);
        let Some((len, left_at)) = window.under_way.pop_front() else { return };
        let delay = now - left_at;
        let quickest = *window.quickest.insert(window.quickest.map_or(delay, |quickest| quickest.min(delay)));
        let size = if delay <= quickest + TOLERATED_DELAY {
            window.size + len
        } else {
            window.size.saturating_sub(len / 2)
        };
        (window.size, window.used_at) = (size.clamp(replica.large_value / 2, replica.large_value * 64), now);
    }

    /// Gives the frame that this fragment completes, unless this release does not know its kind.
    pub fn take(&mut self, fragment: &wire::Fragment, replica: &Replica) -> Result<Option<Frame>, Loss> {
        let ((bytes, total), limit) =
            (&mut self.arriving[fragment.lane() as usize], replica.config.largest_frame());
        if fragment.total > limit as u64 {
            let len = fragment.total;
            return Err(Loss::Broken(format!(
                "it sends {len} bytes at once, and --max-memory allows {limit}"
            )));
        } else if *total == 0 {
            // Memory that nothing has been written to is not resident.
            (*bytes, *total) = (Vec::with_capacity(fragment.total as usize), fragment.total as usize);
        }
        let fits = fragment.bytes.len() <= *total - bytes.len();
        if !fits || (fragment.offset, fragment.total) != (bytes.len() as u64, *total as u64) {
            return Err(Loss::Violation("a fragment does not follow the one before it".into()));
        }
        bytes.extend_from_slice(&fragment.bytes);
        if bytes.len() < *total {
            return Ok(None);
        }
        *total = 0;
        let frame = wire::Frame::decode(Bytes::from(std::mem::take(bytes)));
        frame.map(|frame| frame.body).map_err(|error| Loss::Violation(error.to_string()))
    }
}
