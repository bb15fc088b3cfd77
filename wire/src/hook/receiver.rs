//! The receiving half of a link, with a transform behind it.
//!
//! It reads on while a message is being transformed, so that cancels and credits can overtake that.
//! Every other frame keeps its order.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;

use super::TransformQueue;
use crate::frame::{DESCRIPTOR, Header, Kind};
use crate::inbox::{Inbox, Step};
use crate::limits::{ATTACHMENT_WEIGHT, CONGESTED};
use crate::link::{Receiver, WaitFor};
use crate::{Bytes, Error, Result};

/// Gives each message as one frame, whatever its length.
#[derive(Debug)]
pub(super) struct TransformingReceiver {
    inbox: Inbox,
    transform_queue: TransformQueue,
    pending: VecDeque<PendingFrame>,
    weight: usize,
    /// The last look at the link brought a part of a message.
    has_read_part: bool,
    /// Why the link ended. It is reported once `pending` is empty.
    end: Option<Error>,
    /// The descriptor of the frame that `try_receive` returned last.
    descriptor: Option<Result<OwnedFd>>,
}

#[derive(Debug)]
struct PendingFrame {
    header: Header,
    /// `None` while the payload is in the transform queue.
    payload: Option<Bytes>,
    descriptor: Option<Result<OwnedFd>>,
    weight: usize,
}

impl TransformingReceiver {
    pub(super) fn new(
        link: Box<dyn Receiver>,
        transform_queue: TransformQueue,
        max_len: u32,
    ) -> Self {
        let (inbox, pending) = (Inbox::new(link, max_len), VecDeque::new());
        Self {
            inbox,
            transform_queue,
            pending,
            weight: 0,
            has_read_part: false,
            end: None,
            descriptor: None,
        }
    }

    /// Whether to read more from the link. The first pending frame does not count towards the
    /// limit, however long it is.
    fn is_reading(&self) -> bool {
        let first = self.pending.front().map_or(0, |first| first.weight);
        self.end.is_none() && self.weight - first < CONGESTED
    }

    /// Takes the first pending frame, if it is ready.
    fn take_first(&mut self, into: &mut Bytes) -> Option<Result<Header>> {
        let first = self.pending.front_mut()?;
        *into = match first.payload.take() {
            Some(payload) => payload,
            None => match self.transform_queue.poll()? {
                Ok(message) => message.into(),
                Err(cause) => return Some(Err(cause)),
            },
        };
        let PendingFrame { mut header, descriptor, weight, .. } = self.pending.pop_front()?;
        header.len = into.len() as u32;
        if header.kind.starts_message() {
            header.value = header.len;
        }
        (self.descriptor, self.weight) = (descriptor, self.weight - weight);
        Some(Ok(header))
    }

    /// The index in `pending` at which a frame goes. An urgent one waits only for its own request.
    fn index_for(&self, header: Header) -> usize {
        if !header.kind.is_urgent() || header.len != 0 {
            return self.pending.len();
        }
        let is_its_request = |earlier: &PendingFrame| {
            earlier.header.kind == Kind::Request && earlier.header.id == header.id
        };
        self.pending.iter().rposition(is_its_request).map_or(0, |request| request + 1)
    }

    fn enqueue(&mut self, header: Header, payload: Bytes) {
        let has_descriptor =
            matches!(header.kind, Kind::Blob | Kind::Lane) && header.flags & DESCRIPTOR != 0;
        let descriptor = has_descriptor.then(|| self.inbox.link().take_descriptor());
        let weight = size_of::<PendingFrame>()
            + if descriptor.is_some() { ATTACHMENT_WEIGHT } else { payload.len() };
        let mut payload = Some(payload);
        if let Some(message) = payload.take_if(|_| header.kind.has_body()) {
            self.transform_queue.push(message.into_vec());
        }
        self.weight += weight;
        self.pending
            .insert(self.index_for(header), PendingFrame { header, payload, descriptor, weight });
    }

    fn has_output(&self) -> bool {
        let is_first_ready = |first: &PendingFrame| {
            first.payload.is_some() || self.transform_queue.may_have_outcome()
        };
        self.transform_queue.failure().is_some()
            || self.pending.front().map_or(self.end.is_some(), is_first_ready)
    }
}

impl Receiver for TransformingReceiver {
    fn try_receive(&mut self, payload: &mut Bytes) -> Result<Option<Header>> {
        if let Some(cause) = self.transform_queue.failure() {
            return Err(cause.clone());
        }
        self.has_read_part = false;
        loop {
            if let Some(first) = self.take_first(payload) {
                return first.map(Some);
            }
            if !self.is_reading() {
                return self.end.clone().filter(|_| self.pending.is_empty()).map_or(Ok(None), Err);
            }
            let mut body = Bytes::new();
            match self.inbox.step(&mut body) {
                Ok(Step::Empty) => return Ok(None),
                Ok(Step::Partial) => self.has_read_part = true,
                Ok(Step::Whole(header)) => self.enqueue(header, body),
                Err(cause) => self.end = Some(cause),
            }
        }
    }

    fn take_descriptor(&mut self) -> Result<OwnedFd> {
        self.descriptor
            .take()
            .unwrap_or_else(|| Err(Error::protocol("a frame lacks its descriptor")))
    }

    fn refusal(&self) -> Option<Error> {
        self.transform_queue.failure().cloned().or_else(|| self.inbox.refusal())
    }

    fn is_busy(&self) -> bool {
        self.has_read_part || !self.pending.is_empty()
    }

    fn begin_spin(&mut self) -> bool {
        // A stage that is still at work needs the core more.
        self.pending.is_empty() && self.inbox.link().begin_spin()
    }

    fn is_ready(&self, want_room: bool) -> bool {
        self.has_output() || (self.is_reading() && self.inbox.is_ready(want_room))
    }

    fn arm(&mut self, want_room: bool) -> WaitFor {
        match (self.transform_queue.take_wake_up() || self.has_output(), self.is_reading()) {
            (true, _) => WaitFor::Nothing,
            (false, true) => self.inbox.link().arm(want_room),
            (false, false) => WaitFor::Waker,
        }
    }

    fn disarm(&mut self, signalled: bool) {
        self.inbox.link().disarm(signalled);
    }
}
