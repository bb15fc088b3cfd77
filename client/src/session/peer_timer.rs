//! A timer for the keep-alive checks on a TCP server. A blocking wait makes those checks by itself,
//! but an event loop never blocks in ringport, so it needs a descriptor that wakes it.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use ringport_ipc::socket::{KeepAlive, Socket};
use ringport_wire::Result;

/// Becomes readable when it is time for a check. It runs only while data may be in flight.
#[derive(Debug)]
pub(super) struct PeerTimer {
    timer: TimerFd,
    keep_alive: KeepAlive,
    /// Whether the timer is running. A sender sends and then sets this, and a check clears it and
    /// then looks at the socket, so data in flight is never left without a timer.
    is_set: AtomicBool,
}

impl PeerTimer {
    pub(super) fn new(keep_alive: KeepAlive) -> nix::Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        Ok(Self { timer, keep_alive, is_set: AtomicBool::new(false) })
    }

    /// Starts the timer, unless it is running. It is called whenever something has been sent.
    pub(super) fn start(&self) {
        if !self.is_set.swap(true, SeqCst) {
            let time = Expiration::OneShot(self.keep_alive.interval().into());
            let _ = self.timer.set(time, TimerSetTimeFlags::empty());
        }
    }

    /// Makes the check if it is due.
    pub(super) fn check(&self, socket: &Socket, has_backlog: bool) -> Result<()> {
        if !self.is_set.load(SeqCst) || nix::unistd::read(&self.timer, &mut [0; 8]).is_err() {
            return Ok(());
        }
        self.is_set.store(false, SeqCst);
        if has_backlog || KeepAlive::is_needed(socket) {
            self.start();
        }
        self.keep_alive.check(socket)
    }
}

impl AsFd for PeerTimer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.timer.as_fd()
    }
}
