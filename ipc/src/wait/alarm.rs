//! A wake-up from another thread of the same process.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::task::Wake;

use nix::poll::{PollFd, PollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use ringport_wire::{Deadline, Error, Result};

use super::poll;

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const RINGING: u8 = 2;

/// Interrupts one thread's `poll`. It costs a system call only when that thread is asleep.
///
/// Every write to `state` is a read-modify-write, with `Release` in `wake` and `Acquire` where a
/// ring is taken, so the woken thread sees all that came before each ring that it takes.
#[derive(Debug)]
pub(super) struct Alarm {
    state: AtomicU8,
    /// Never shared with the peer, who could make writes to it block.
    event: EventFd,
}

impl Alarm {
    pub(super) fn new() -> Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
            .map_err(|cause| Error::system("create an eventfd", cause))?;
        Ok(Self { state: AtomicU8::new(AWAKE), event })
    }

    #[inline]
    pub(super) fn is_ringing(&self) -> bool {
        self.state.load(Relaxed) == RINGING
    }

    /// Takes a ring, if there is one. The caller then checks what it was waiting for.
    #[inline]
    pub(super) fn silence(&self) {
        if self.is_ringing() {
            self.state.swap(AWAKE, Acquire);
        }
    }

    /// Sleeps until a ring, the deadline or an event on `socket`, and returns the socket's events.
    pub(super) fn sleep(&self, socket: Option<PollFd<'_>>, deadline: Deadline) -> PollFlags {
        let (event, count) = (PollFd::new(self.event.as_fd(), PollFlags::POLLIN), socket.is_some());
        let mut descriptors = [event.clone(), socket.unwrap_or(event)];
        // A ring only cuts the sleep to nothing. The socket is still looked at, so that no run of
        // rings can hide it.
        let is_ringing = self.state.swap(ASLEEP, Acquire) == RINGING;
        let deadline = if is_ringing { Deadline::Now } else { deadline };
        poll(&mut descriptors[..1 + usize::from(count)], deadline);
        self.state.swap(AWAKE, Acquire);

        let [event, socket] =
            descriptors.map(|polled| polled.revents().unwrap_or(PollFlags::all()));
        if !event.is_empty() {
            let _ = self.event.read();
        }
        socket
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RINGING, AcqRel) == ASLEEP {
            let _ = self.event.write(1);
        }
    }
}
