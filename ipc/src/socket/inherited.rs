//! Listening sockets that a service manager has passed to this process, by `LISTEN_FDS`.

use std::env;
use std::os::fd::{FromRawFd, RawFd};

use nix::libc;
use socket2::{Socket, Type};

/// The first passed descriptor. The others follow it.
const FIRST: RawFd = 3;
/// Descriptors that are looked at, whatever the variable says.
const MAX_PASSED: RawFd = 1024;

/// A copy of a passed socket.
#[derive(Debug)]
pub struct Inherited {
    /// The copy.
    pub socket: Socket,
    original: RawFd,
}

impl Inherited {
    /// Returns the copy, and marks the original close-on-exec so that programs which this one
    /// starts do not inherit it.
    pub fn take(self) -> Socket {
        // SAFETY: it changes only that flag.
        unsafe { libc::fcntl(self.original, libc::F_SETFD, libc::FD_CLOEXEC) };
        self.socket
    }
}

/// A copy of each passed socket that listens for streams. The originals stay open, so that the
/// program, or another server in it, can use them too.
pub fn inherited_listeners() -> Vec<Inherited> {
    let number = |name| env::var(name).ok()?.parse::<RawFd>().ok();
    let is_for_this_process = number("LISTEN_PID") == Some(std::process::id().cast_signed());
    let count = number("LISTEN_FDS").filter(|_| is_for_this_process).unwrap_or(0);
    (FIRST..FIRST + count.min(MAX_PASSED)).filter_map(copy_if_listening).collect()
}

fn copy_if_listening(original: RawFd) -> Option<Inherited> {
    // SAFETY: `fcntl` takes a number that is not open.
    let copy = unsafe { libc::fcntl(original, libc::F_DUPFD_CLOEXEC, FIRST) };
    // SAFETY: the copy has just been made, and nothing else knows of it.
    let copy = (copy >= 0).then(|| unsafe { Socket::from_raw_fd(copy) })?;
    let is_listening = copy.is_listener().ok()? && copy.r#type().ok()? == Type::STREAM;
    is_listening.then_some(Inherited { socket: copy, original })
}
