//! Blocking reads and writes, under one deadline, on a non-blocking stream.

use std::io::{self, IoSlice, Read, Write};

use nix::poll::{PollFd, PollFlags, ppoll};
use ringport_wire::Deadline;

use crate::Stream;

/// A stream for a handshake, on any kind of link. The deadline covers the whole of it, so a
/// trickle of bytes buys no time.
#[derive(Debug)]
pub struct Timed<'a> {
    /// The stream.
    pub stream: &'a dyn Stream,
    /// When reads and writes start to fail with [`io::ErrorKind::TimedOut`].
    pub deadline: Deadline,
}

impl Timed<'_> {
    fn retry<T>(&self, on: PollFlags, mut io: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        while !self.deadline.has_passed() {
            match io() {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            // TLS may have to write before there is anything to read.
            let events = if self.stream.flush()? { on } else { on | PollFlags::POLLOUT };
            let timeout = self.deadline.remaining().map(Into::into);
            let _ = ppoll(&mut [PollFd::new(self.stream.as_fd(), events)], timeout, None);
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLIN, || self.stream.read(buffer).map(|(len, _)| len))
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLOUT, || self.stream.write(&[IoSlice::new(bytes)]))
    }

    fn flush(&mut self) -> io::Result<()> {
        let flushed = || self.stream.flush()?.then_some(()).ok_or(io::ErrorKind::WouldBlock.into());
        self.retry(PollFlags::POLLOUT, flushed)
    }
}
