//! Frames that wait in line, and the memory that they take. Each user sets its own bound.

use std::collections::VecDeque;

use crate::wire::frame::Body as Frame;

#[derive(Debug, Default)]
pub(super) struct Queue {
    frames: VecDeque<Frame>,
    bytes: usize,
}

fn weight(frame: &Frame) -> usize {
    size_of::<Frame>() + frame.encoded_len()
}

impl Queue {
    pub fn push(&mut self, frame: Frame) {
        self.bytes += weight(&frame);
        self.frames.push_back(frame);
    }

    pub fn pop(&mut self) -> Option<Frame> {
        self.frames.pop_front().inspect(|frame| self.bytes -= weight(frame))
    }

    /// Takes out the first frame that `is_wanted`.
    pub fn pick(&mut self, is_wanted: impl Fn(&Frame) -> bool) -> Option<Frame> {
        let index = self.frames.iter().position(is_wanted)?;
        self.frames.remove(index).inspect(|frame| self.bytes -= weight(frame))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
