//! A link and a stream in memory.

#![allow(dead_code, reason = "each test uses a part")]

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use proptest::test_runner::{Config, RngSeed};
use ringport_wire::frame::{HEADER_LEN, Header, Packed};
use ringport_wire::inbox::{Inbox, Step};
use ringport_wire::link::{Broken, Receiver, Sender, Sent, WaitFor};
use ringport_wire::outbox::{Attachment, Outbox};
use ringport_wire::{Bytes, Result};

/// The same `cases` on every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { rng_seed: RngSeed::Fixed(7), cases, failure_persistence: None, ..Config::default() }
}

/// One direction of a link. Its clones are its two ends and the test's view of it.
#[derive(Clone, Debug)]
pub(crate) struct Pipe(Arc<Mutex<PipeState>>);

#[derive(Debug, Default)]
pub(crate) struct PipeState {
    max_payload: usize,
    /// What becomes of the next sends and flushes. Once it runs out, all are delivered.
    pub(crate) script: VecDeque<Sent>,
    /// Nothing is taken, whatever the script says.
    pub(crate) is_stalled: bool,
    pub(crate) passes_descriptors: bool,
    buffered: Vec<u8>,
    /// What the receiver can read.
    pub(crate) delivered: VecDeque<u8>,
}

impl Pipe {
    pub(crate) fn new(max_payload: usize) -> Self {
        Self(Arc::new(Mutex::new(PipeState { max_payload, ..PipeState::default() })))
    }

    pub(crate) fn holding(bytes: &[u8]) -> Self {
        let pipe = Self::new(0);
        pipe.state().delivered.extend(bytes);
        pipe
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, PipeState> {
        self.0.lock().unwrap()
    }

    pub(crate) fn outbox(&self) -> Outbox {
        Outbox::new(Box::new(self.clone()), Waker::noop().clone())
    }

    pub(crate) fn inbox(&self, max_message: u32) -> Inbox {
        Inbox::new(Box::new(self.clone()), max_message)
    }
}

impl PipeState {
    fn next_outcome(&mut self) -> Sent {
        if self.is_stalled {
            Sent::Full
        } else {
            self.script.pop_front().unwrap_or(Sent::Delivered)
        }
    }
}

impl Sender for Pipe {
    fn max_payload(&self) -> usize {
        self.state().max_payload
    }

    fn try_send(&mut self, header: Packed, payload: &[u8]) -> Result<Sent, Broken> {
        let (header, state) = (header.unpack(), &mut *self.state());
        assert_eq!(header.len as usize, payload.len());
        assert!(payload.len() <= state.max_payload);
        let outcome = state.next_outcome();
        if outcome != Sent::Full {
            state.buffered.extend(header.to_bytes().iter().chain(payload));
        }
        if outcome == Sent::Delivered {
            state.delivered.extend(state.buffered.drain(..));
        }
        Ok(outcome)
    }

    fn passes_descriptors(&self) -> bool {
        self.state().passes_descriptors
    }

    fn try_pass(&mut self, header: Packed, bytes: &[u8], _: BorrowedFd) -> Result<Sent, Broken> {
        self.try_send(header, bytes)
    }

    fn spin_for_room(&mut self) -> bool {
        self.state().script.len().is_multiple_of(2)
    }

    fn flush(&mut self) -> Result<bool, Broken> {
        let state = &mut *self.state();
        if state.next_outcome() == Sent::Delivered {
            state.delivered.extend(state.buffered.drain(..));
        }
        Ok(state.buffered.is_empty())
    }
}

impl Receiver for Pipe {
    fn try_receive(&mut self, payload: &mut Bytes) -> Result<Option<Header>> {
        let delivered = &mut self.state().delivered;
        if delivered.len() < HEADER_LEN {
            return Ok(None);
        }
        let header = Header::from_bytes(std::array::from_fn(|index| delivered[index]))?;
        let end = HEADER_LEN + header.len as usize;
        if delivered.len() < end {
            return Ok(None);
        }
        payload.with_room(end).extend(delivered.drain(..end).skip(HEADER_LEN));
        Ok(Some(header))
    }

    fn is_ready(&self, _: bool) -> bool {
        !self.state().delivered.is_empty()
    }

    fn arm(&mut self, _: bool) -> WaitFor {
        WaitFor::Nothing
    }

    fn disarm(&mut self, _: bool) {}
}

/// Everything whole that `inbox` can read now.
pub(crate) fn drain(inbox: &mut Inbox) -> Result<Vec<(Header, Vec<u8>)>> {
    let mut arrived = Vec::new();
    loop {
        let mut body = Bytes::new();
        match inbox.step(&mut body)? {
            Step::Empty => return Ok(arrived),
            Step::Partial => {}
            Step::Whole(header) => arrived.push((header, body.into_vec())),
        }
    }
}

/// A blob with `bytes`, and a descriptor that nobody looks at.
pub(crate) fn blob(bytes: &[u8]) -> Arc<dyn Attachment> {
    #[derive(Debug)]
    struct Blob(File, Vec<u8>);

    impl Attachment for Blob {
        fn descriptor(&self) -> Option<BorrowedFd<'_>> {
            Some(self.0.as_fd())
        }

        fn bytes(&self) -> &[u8] {
            &self.1
        }
    }
    Arc::new(Blob(File::open("/dev/null").unwrap(), bytes.to_vec()))
}

/// The other side of a handshake.
pub(crate) struct Peer<'a> {
    says: &'a [u8],
    pub(crate) heard: Vec<u8>,
}

impl<'a> Peer<'a> {
    pub(crate) fn saying(says: &'a [u8]) -> Self {
        Self { says, heard: Vec::new() }
    }
}

impl Read for Peer<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.says.read(buffer)
    }
}

impl Write for Peer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.heard.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
