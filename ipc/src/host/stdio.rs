//! Keeping off descriptors 0, 1 and 2.
//!
//! The kernel gives out the lowest free number. In a process that has closed a standard stream, a
//! stray `printf` would then land in a session's socket or a blob.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use ringport_common::sync::lock;

const STREAMS: i32 = 3;

pub(crate) static RESERVATIONS: Mutex<Reservations> =
    Mutex::new(Reservations { count: 0, placeholders: Vec::new() });

#[derive(Debug)]
pub(crate) struct Reservations {
    count: usize,
    /// They fail every read and write with `EBADF`, as a closed descriptor does.
    placeholders: Vec<File>,
}

/// A standard stream has been found closed. It orders nothing.
static WAS_ANY_CLOSED: AtomicBool = AtomicBool::new(false);

/// While one of these exists, no new descriptor gets the number of a standard stream. Afterwards
/// the streams that were closed are closed again.
#[derive(Debug)]
#[must_use = "the numbers are reserved only as long as this lasts"]
pub struct ReservedStdio(());

impl ReservedStdio {
    /// Reserves the numbers.
    pub fn hold() -> Self {
        crate::fork::install_handlers();
        let reservations = &mut *lock(&RESERVATIONS);
        reservations.count += 1;
        if is_any_closed() {
            WAS_ANY_CLOSED.store(true, Relaxed);
            let open = || File::options().read(true).custom_flags(libc::O_PATH).open("/").ok();
            let free = std::iter::from_fn(open).take_while(|file| file.as_raw_fd() < STREAMS);
            reservations.placeholders.extend(free);
        }
        Self(())
    }

    /// Reserves the numbers only in a process where one has been found closed, and costs no system
    /// call in any other.
    ///
    /// A descriptor that has such a number even briefly keeps another thread from reserving it, and
    /// that thread's own descriptor then gets it.
    pub(crate) fn hold_if_needed() -> Option<Self> {
        WAS_ANY_CLOSED.load(Relaxed).then(Self::hold)
    }

    /// Runs `open`, which makes descriptors, with the numbers reserved.
    pub fn during<T>(open: impl FnOnce() -> T) -> T {
        let _reserved = Self::hold();
        open()
    }
}

impl Drop for ReservedStdio {
    fn drop(&mut self) {
        let reservations = &mut *lock(&RESERVATIONS);
        reservations.count = reservations.count.saturating_sub(1);
        if reservations.count == 0 {
            reservations.clear();
        }
    }
}

impl Reservations {
    /// Frees the numbers. It allocates and frees no memory, so a fork handler may call it.
    pub(crate) fn clear(&mut self) {
        self.count = 0;
        for file in self.placeholders.drain(..) {
            // The host may have put a stream of its own there with `dup2`.
            if !fcntl(&file, FcntlArg::F_GETFL).is_ok_and(|flags| flags & libc::O_PATH != 0) {
                let _ = file.into_raw_fd();
            }
        }
    }
}

fn is_any_closed() -> bool {
    let mut streams = [0, 1, 2].map(|fd| libc::pollfd { fd, events: 0, revents: 0 });
    // SAFETY: the array is as long as stated, and `poll` takes numbers that are not open.
    let ready = unsafe { libc::poll(streams.as_mut_ptr(), streams.len() as _, 0) };
    ready < 0 || streams.iter().any(|stream| stream.revents & libc::POLLNVAL != 0)
}

/// Moves a descriptor that has been received, if it got the number of a standard stream. This
/// costs nothing otherwise, which suits a read that brings one only now and then.
pub(crate) fn move_off(descriptor: OwnedFd) -> io::Result<OwnedFd> {
    // A clone is never given one of those numbers.
    if descriptor.as_raw_fd() < STREAMS { descriptor.try_clone() } else { Ok(descriptor) }
}
