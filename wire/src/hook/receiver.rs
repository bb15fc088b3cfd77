//! The receiving half of a link, with a transform behind it.
//!
//! It reads on while a message is being transformed, so that cancels and credits can overtake
//! that. Everything else keeps its place in the line.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;

use super::Conveyor;
use crate::frame::{DESCRIPTOR, Header, Kind};
use crate::inbox::{Inbox, Step};
use crate::limits::{ATTACHMENT_WEIGHT, CONGESTED};
use crate::link::{Receiver, WaitFor};
use crate::{Bytes, Error, Result};

/// Gives each message as one frame, whatever its length.
#[derive(Debug)]
pub(super) struct TransformingReceiver {
    inbox: Inbox,
    conveyor: Conveyor,
    line: VecDeque<Arrival>,
    weight: usize,
    /// The last look at the link brought a part of a message.
    has_read_part: bool,
    /// Why the link ended, to be told when the line is empty.
    end: Option<Error>,
    /// That of the frame which was given last.
    descriptor: Option<Result<OwnedFd>>,
}

#[derive(Debug)]
struct Arrival {
    header: Header,
    /// `None` if it is on the conveyor.
    payload: Option<Bytes>,
    descriptor: Option<Result<OwnedFd>>,
    weight: usize,
}

impl TransformingReceiver {
    pub(super) fn new(link: Box<dyn Receiver>, conveyor: Conveyor, max_len: u32) -> Self {
        let (inbox, line) = (Inbox::new(link, max_len), VecDeque::new());
        Self { inbox, conveyor, line, weight: 0, has_read_part: false, end: None, descriptor: None }
    }

    /// Whether to read more from the link. The first in line does not count, however long it is.
    fn is_reading(&self) -> bool {
        let first = self.line.front().map_or(0, |first| first.weight);
        self.end.is_none() && self.weight - first < CONGESTED
    }

    /// Takes the first in line, if it is ready.
    fn take_first(&mut self, into: &mut Bytes) -> Option<Result<Header>> {
        let first = self.line.front_mut()?;
        *into = match first.payload.take() {
            Some(payload) => payload,
            None => match self.conveyor.poll()? {
                Ok(message) => message.into(),
                Err(cause) => return Some(Err(cause)),
            },
        };
        let Arrival { mut header, descriptor, weight, .. } = self.line.pop_front()?;
        header.len = into.len() as u32;
        if header.kind.starts_message() {
            header.value = header.len;
        }
        (self.descriptor, self.weight) = (descriptor, self.weight - weight);
        Some(Ok(header))
    }

    /// Where a frame goes in the line. An urgent one waits only for its own request.
    fn place_for(&self, header: Header) -> usize {
        if !header.kind.is_urgent() || header.len != 0 {
            return self.line.len();
        }
        let is_its_request = |earlier: &Arrival| {
            earlier.header.kind == Kind::Request && earlier.header.id == header.id
        };
        self.line.iter().rposition(is_its_request).map_or(0, |request| request + 1)
    }

    fn join_line(&mut self, header: Header, payload: Bytes) {
        let has_descriptor =
            matches!(header.kind, Kind::Blob | Kind::Lane) && header.flags & DESCRIPTOR != 0;
        let descriptor = has_descriptor.then(|| self.inbox.link().take_descriptor());
        let weight = size_of::<Arrival>()
            + if descriptor.is_some() { ATTACHMENT_WEIGHT } else { payload.len() };
        let mut payload = Some(payload);
        if let Some(message) = payload.take_if(|_| header.kind.has_body()) {
            self.conveyor.push(message.into_vec());
        }
        self.weight += weight;
        self.line.insert(self.place_for(header), Arrival { header, payload, descriptor, weight });
    }

    fn has_news(&self) -> bool {
        let is_first_ready = |first: &Arrival| first.payload.is_some() || self.conveyor.has_moved();
        self.conveyor.failure().is_some()
            || self.line.front().map_or(self.end.is_some(), is_first_ready)
    }
}

impl Receiver for TransformingReceiver {
    fn try_receive(&mut self, payload: &mut Bytes) -> Result<Option<Header>> {
        if let Some(cause) = self.conveyor.failure() {
            return Err(cause.clone());
        }
        self.has_read_part = false;
        loop {
            if let Some(first) = self.take_first(payload) {
                return first.map(Some);
            }
            if !self.is_reading() {
                return self.end.clone().filter(|_| self.line.is_empty()).map_or(Ok(None), Err);
            }
            let mut body = Bytes::new();
            match self.inbox.step(&mut body) {
                Ok(Step::Empty) => return Ok(None),
                Ok(Step::Partial) => self.has_read_part = true,
                Ok(Step::Whole(header)) => self.join_line(header, body),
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
        self.conveyor.failure().cloned().or_else(|| self.inbox.refusal())
    }

    fn is_busy(&self) -> bool {
        self.has_read_part || !self.line.is_empty()
    }

    fn begin_spin(&mut self) -> bool {
        // A stage that is still at work needs the core more.
        self.line.is_empty() && self.inbox.link().begin_spin()
    }

    fn is_ready(&self, want_room: bool) -> bool {
        self.has_news() || (self.is_reading() && self.inbox.is_ready(want_room))
    }

    fn arm(&mut self, want_room: bool) -> WaitFor {
        match (self.conveyor.take_ring() || self.has_news(), self.is_reading()) {
            (true, _) => WaitFor::Nothing,
            (false, true) => self.inbox.link().arm(want_room),
            (false, false) => WaitFor::Waker,
        }
    }

    fn disarm(&mut self, signalled: bool) {
        self.inbox.link().disarm(signalled);
    }
}
