//! Frames over a byte stream.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ringport_wire::frame::{FOLLOWED, HEADER_LEN, Header, Kind, Packed};
use ringport_wire::limits::MAX_FRAME;
use ringport_wire::link::{Broken, Halves, Receiver, Sender, Sent, WaitFor};
use ringport_wire::{Bytes, Code, Error, Result};
use socket2::SockRef;

use crate::Stream;

/// Bytes up to which a frame is copied together with its header, or with other frames.
const SMALL: usize = 4096;
/// Records that follow one another this closely share a system call.
const BURST_GAP: Duration = Duration::from_micros(20);
/// Bytes in a receive buffer that has met a large frame: room for two.
const LARGE_BUFFER: usize = 2 * (HEADER_LEN + MAX_FRAME);

/// A link over `stream`, whose handshake is done.
pub fn link(stream: Arc<dyn Stream>) -> Halves {
    let shared = Arc::new(Shared { stream, failure: OnceLock::new() });
    let sender = FrameWriter { shared: Arc::clone(&shared), unsent: Vec::new(), last_record: None };
    let receiver = FrameReader { shared, buffer: vec![0; SMALL], start: 0, end: 0, readable: true };
    (Box::new(sender), Box::new(receiver))
}

/// What the two halves share.
#[derive(Debug)]
struct Shared {
    stream: Arc<dyn Stream>,
    /// Why the sending half ended a connection that was otherwise alive.
    failure: OnceLock<Error>,
}

impl Shared {
    /// Ends the link from the sending half. Closing the socket for reading wakes the other half.
    #[cold]
    fn fail(&self, cause: Error) -> Broken {
        self.failure.get_or_init(|| cause);
        let _ = SockRef::from(&self.stream).shutdown(Shutdown::Read);
        Broken
    }

    /// The receiving half finds a lost peer by itself, after the frames that it sent.
    #[cold]
    fn cannot_send(&self, cause: io::Error) -> Broken {
        let error = Error::of_link("send", cause);
        if error.code() == Code::System { self.fail(error) } else { Broken }
    }
}

#[derive(Debug)]
struct FrameWriter {
    shared: Arc<Shared>,
    /// Bytes of accepted frames that the stream has not taken yet.
    unsent: Vec<u8>,
    /// When the last frame was accepted, if it was a small record.
    last_record: Option<Instant>,
}

impl FrameWriter {
    fn write(&self, bytes: &[IoSlice<'_>]) -> Result<usize, Broken> {
        match self.shared.stream.write(bytes) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(0),
            outcome => outcome.map_err(|cause| self.shared.cannot_send(cause)),
        }
    }
}

impl Sender for FrameWriter {
    fn max_payload(&self) -> usize {
        MAX_FRAME
    }

    fn try_send(&mut self, header: Packed, payload: &[u8]) -> Result<Sent, Broken> {
        let (header, is_small) = (header.unpack(), payload.len() <= SMALL);
        let can_join = is_small && self.unsent.len() < MAX_FRAME;
        if !can_join && !self.flush()? {
            return Ok(Sent::Full);
        }
        let is_record = is_small && header.kind == Kind::Record;
        let last_record = self.last_record.take().filter(|_| is_record);
        let in_burst = last_record.is_some_and(|last| last.elapsed() < BURST_GAP);

        let is_followed = header.kind == Kind::Deadline
            || (header.kind == Kind::Metadata && header.flags & FOLLOWED != 0);

        let header = header.to_bytes();
        let written = match is_small {
            true => 0,
            false => self.write(&[IoSlice::new(&header), IoSlice::new(payload)])?,
        };
        self.unsent.extend_from_slice(&header[written.min(HEADER_LEN)..]);
        self.unsent.extend_from_slice(&payload[written.saturating_sub(HEADER_LEN)..]);

        // The frame that follows takes this one along, and reports what is left of both.
        if is_followed {
            return Ok(Sent::Delivered);
        }
        // A record in a burst waits for the flush that `Buffered` asks for, and the records
        // written by then go with it.
        let is_delivered = !in_burst && self.flush()?;
        self.last_record = is_record.then(Instant::now);
        Ok(if is_delivered { Sent::Delivered } else { Sent::Buffered })
    }

    fn flush(&mut self) -> Result<bool, Broken> {
        if !self.unsent.is_empty() {
            let written = self.write(&[IoSlice::new(&self.unsent)])?;
            self.unsent.drain(..written);
        }
        let is_flushed = self.shared.stream.flush();
        Ok(is_flushed.map_err(|cause| self.shared.cannot_send(cause))? && self.unsent.is_empty())
    }

    fn finish(&mut self) -> Result<bool, Broken> {
        self.shared.stream.finish().map_err(|cause| self.shared.cannot_send(cause))
    }

    fn fail(&mut self, cause: Error) -> Broken {
        self.shared.fail(cause)
    }
}

#[derive(Debug)]
struct FrameReader {
    shared: Arc<Shared>,
    /// Holds received bytes from `start` to `end`. It stays small until it is filled at one go.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The stream may have bytes, so a read is worth its system call.
    readable: bool,
}

impl FrameReader {
    /// The first frame in the buffer, if all of it is there.
    fn peek(&self) -> Result<Option<(Header, &[u8])>> {
        let Some((header, rest)) = self.buffer[self.start..self.end].split_first_chunk() else {
            return Ok(None);
        };
        let header = Header::from_bytes(*header)?;
        Ok(rest.get(..header.len as usize).map(|payload| (header, payload)))
    }

    fn fill(&mut self) -> Result<()> {
        if self.end == self.buffer.len() {
            self.buffer.resize(LARGE_BUFFER, 0);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match self.shared.stream.read(&mut self.buffer[self.end..]) {
            Ok((0, _)) => return Err(Error::lost("the peer closed the link or died")),
            Ok((len, more)) => (self.end, self.readable) = (self.end + len, more),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            Err(cause) => return Err(Error::of_link("receive", cause)),
        }
        Ok(())
    }
}

impl Receiver for FrameReader {
    fn try_receive(&mut self, into: &mut Bytes) -> Result<Option<Header>> {
        loop {
            if let Some((header, payload)) = self.peek()? {
                into.extend_from_slice(payload);
                self.start += HEADER_LEN + payload.len();
                return Ok(Some(header));
            }
            if !self.readable {
                return Ok(None);
            }
            self.fill().map_err(|cause| self.shared.failure.get().cloned().unwrap_or(cause))?;
        }
    }

    fn refusal(&self) -> Option<Error> {
        self.shared.failure.get().cloned()
    }

    fn is_ready(&self, _want_room: bool) -> bool {
        self.readable || !matches!(self.peek(), Ok(None))
    }

    fn arm(&mut self, want_room: bool) -> WaitFor {
        match (self.is_ready(want_room), want_room) {
            (true, _) => WaitFor::Nothing,
            (false, true) => WaitFor::ReadableOrWritable,
            (false, false) => WaitFor::Readable,
        }
    }

    fn disarm(&mut self, signalled: bool) {
        self.readable |= signalled;
    }
}
