//! Blocking reads and writes, under one deadline, on a non-blocking socket.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use nix::libc::MSG_NOSIGNAL;
use nix::poll::{PollFd, PollFlags, ppoll};
use ringport_wire::Deadline;
use socket2::Socket;

/// A socket for a handshake. The deadline covers all of it, so a trickle of bytes buys no time.
#[derive(Debug)]
pub struct Timed<'a> {
    /// A non-blocking socket.
    pub socket: &'a Socket,
    /// When reads and writes start to fail with [`io::ErrorKind::TimedOut`].
    pub deadline: Deadline,
}

impl Timed<'_> {
    fn retry(&self, on: PollFlags, mut io: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
        while !self.deadline.has_passed() {
            match io() {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                    poll(&mut [PollFd::new(self.socket.as_fd(), on)], self.deadline);
                }
                outcome => return outcome,
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLIN, || { self.socket }.read(buffer))
    }
}

impl Write for Timed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.retry(PollFlags::POLLOUT, || self.socket.send_with_flags(bytes, MSG_NOSIGNAL))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sleeps until one of `descriptors` is ready, the deadline passes or a signal arrives. Callers
/// check their own condition afterwards, so they need not be told which.
pub(crate) fn poll(descriptors: &mut [PollFd<'_>], deadline: Deadline) {
    let _ = ppoll(descriptors, deadline.remaining().map(Into::into), None);
}
