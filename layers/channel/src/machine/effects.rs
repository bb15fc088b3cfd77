//! What the machine leaves for its owner to do.

use std::collections::VecDeque;

use ringport_wire::{Error, flow};

use super::Share;
use crate::frame::{Frame, Id};

#[derive(Debug)]
pub(crate) struct Effects<C> {
    /// Frames to send, in order.
    frames: VecDeque<Vec<u8>>,
    /// The bytes that `frames` count as.
    pub(super) unsent: Share,
    /// Callbacks to run, by `Machine::next_for_callback`.
    pub(crate) due: Vec<(Id, C)>,
    /// Errors that nobody is left to take.
    pub(crate) unclaimed: Vec<Error>,
}

impl<C> Effects<C> {
    pub(super) fn new(unsent: Share) -> Self {
        Self { frames: VecDeque::new(), unsent, due: Vec::new(), unclaimed: Vec::new() }
    }

    pub(super) fn send(&mut self, frame: &Frame<'_>) {
        let mut record = Vec::new();
        frame.encode(&mut record);
        self.unsent.grow(flow::cost(record.len()) as usize);
        self.frames.push_back(record);
    }

    pub(crate) fn has_frames(&self) -> bool {
        !self.frames.is_empty()
    }

    pub(crate) fn take_frame(&mut self) -> Option<Vec<u8>> {
        self.frames
            .pop_front()
            .inspect(|record| self.unsent.shrink(flow::cost(record.len()) as usize))
    }

    /// Drops a frame that can never be sent. If it is a close with an error, the error becomes
    /// unclaimed.
    pub(crate) fn discard(&mut self, record: &[u8]) {
        if let Ok(Frame::Close { error, .. }) = Frame::decode(record) {
            self.unclaimed.extend(error);
        }
    }

    pub(crate) fn discard_all(&mut self) {
        while let Some(record) = self.take_frame() {
            self.discard(&record);
        }
    }

    /// Puts a frame that the link did not take back at the front.
    pub(crate) fn put_back(&mut self, record: Vec<u8>) {
        self.unsent.grow(flow::cost(record.len()) as usize);
        self.frames.push_front(record);
    }
}
