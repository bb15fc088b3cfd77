//! Waiting: spin while that pays, then sleep until woken. Nothing here polls on a timer.

mod alarm;
mod park;
mod spinner;
mod turns;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::EpollTimeout;
use ringport_wire::link::{Receiver, WaitFor};
use ringport_wire::{Deadline, Result};

use self::alarm::{Alarm, Edge};
pub use self::park::{Parker, block_on, with_parker};
pub use self::spinner::{PollProgress, Spinner};
pub use self::turns::{Check, SharedReader, Turns, wait_in_turn};
use crate::host;
use crate::socket::{KeepAlive, Socket};

/// The pause in place of a sleep that the system has refused.
const FALLBACK_SLEEP: Duration = Duration::from_millis(1);

/// How the thread that reads a link waits for it.
#[derive(Debug)]
pub struct Waiter {
    socket: Socket,
    alarm: Arc<Alarm>,
    spinner: Spinner,
    keep_alive: Option<KeepAlive>,
    polls_socket: bool,
    /// Whether a sleep may leave the socket's bytes unread, and wait for new ones.
    sleeps_on_edges: bool,
}

impl Waiter {
    /// Waits on `socket`, after spinning as `spinner` says. With `keep_alive`, it gives up on a
    /// TCP peer that has acknowledged nothing for about that long.
    pub fn new(socket: Socket, spinner: Spinner, keep_alive: Option<Duration>) -> Result<Self> {
        Ok(Self {
            socket,
            alarm: Arc::new(Alarm::new()?),
            spinner,
            keep_alive: keep_alive.map(KeepAlive::new),
            polls_socket: false,
            sleeps_on_edges: false,
        })
    }

    /// Stays awake for a moment on a TCP link too, asking the socket. This suits a client, which
    /// waits for an answer that it knows is coming, and saves it one of the two wake-ups.
    pub fn polling_socket(self) -> Self {
        Self { polls_socket: true, ..self }
    }

    /// Sleeps with one system call instead of two. This suits a shared-memory link, whose socket
    /// carries only wake-ups, and whose frames no [hook](ringport_wire::hook) holds back.
    pub fn on_edges(self) -> Self {
        Self { sleeps_on_edges: self.alarm.watch_edges(&self.socket), ..self }
    }

    /// Undoes [`Waiter::on_edges`], for the sake of an event loop that watches the same socket.
    pub fn keep_socket_empty(&mut self) {
        self.sleeps_on_edges = false;
    }

    /// The check on a TCP peer that each wait makes.
    pub fn keep_alive(&self) -> Option<KeepAlive> {
        self.keep_alive
    }

    /// A waker that ends the current wait, or else the next.
    pub fn waker(&self) -> Waker {
        Waker::from(Arc::clone(&self.alarm))
    }

    /// Returns when the link may have a frame or, with `want_room`, room; when the waker fires;
    /// or when the deadline passes. It may also return early.
    #[inline]
    pub fn wait(
        &mut self,
        link: &mut dyn Receiver,
        want_room: bool,
        deadline: Deadline,
    ) -> Result<()> {
        let alarm = &*self.alarm;
        let is_over = if link.begin_spin() {
            self.spinner.spin_for_peer(deadline, || link.is_ready(want_room) || alarm.is_woken())
        } else {
            self.polls_socket && !link.is_busy() && self.poll_socket(link, want_room, deadline)
        };
        if is_over {
            self.alarm.clear();
            return Ok(());
        }
        self.sleep(link, want_room, deadline)
    }

    #[inline(never)]
    fn poll_socket(
        &mut self,
        link: &mut dyn Receiver,
        want_room: bool,
        deadline: Deadline,
    ) -> bool {
        let events =
            if want_room { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN };
        let is_ready = || {
            let mut socket = [PollFd::new(self.socket.as_fd(), events)];
            poll(&mut socket, Deadline::Now);
            socket[0].any() != Some(false) || self.alarm.is_woken()
        };
        let is_over = deadline != Deadline::Now && self.spinner.yield_until_ready(&is_ready);
        link.disarm(is_over);
        is_over
    }

    #[inline(never)]
    fn sleep(
        &mut self,
        link: &mut dyn Receiver,
        want_room: bool,
        deadline: Deadline,
    ) -> Result<()> {
        let events = match link.arm(want_room) {
            WaitFor::Nothing => return Ok(()),
            WaitFor::Waker => {
                self.alarm.sleep(None, deadline);
                return Ok(());
            }
            WaitFor::Readable if self.sleep_on_edges(link, deadline) => return Ok(()),
            WaitFor::Readable => PollFlags::POLLIN,
            WaitFor::ReadableOrWritable => PollFlags::POLLIN | PollFlags::POLLOUT,
        };
        let check_up = Deadline::after(self.keep_alive.map(KeepAlive::interval));
        let socket = PollFd::new(self.socket.as_fd(), events);
        let (seen, edge) = self.alarm.sleep(Some(socket), deadline.min(check_up));
        self.sleeps_on_edges &= edge != Edge::HangUp;
        let signalled = !(seen - PollFlags::POLLOUT).is_empty() || edge != Edge::None;
        link.disarm(signalled);
        self.spinner.woke();
        match self.keep_alive {
            Some(keep_alive) if !signalled => keep_alive.check(&self.socket),
            _ => Ok(()),
        }
    }

    /// Sleeps edge-triggered. Returns `false` at once if that is not possible, and the caller has
    /// to sleep in `ppoll`.
    fn sleep_on_edges(&mut self, link: &mut dyn Receiver, deadline: Deadline) -> bool {
        // The timeout of `epoll_pwait` counts whole milliseconds, so the last fraction of one is
        // slept in `ppoll`.
        let timeout =
            deadline.remaining().map(|left| left.as_millis().min(i32::MAX as u128) as i32);
        if !self.sleeps_on_edges || timeout == Some(0) {
            return false;
        }
        let timeout = timeout.and_then(|millis| millis.try_into().ok());
        match self.alarm.sleep_on_edges(timeout.unwrap_or(EpollTimeout::NONE)) {
            Edge::None => link.disarm(false),
            Edge::Bytes => link.disarm_at_edge(),
            Edge::HangUp => {
                // No further edge will come, however many bytes lie before the end.
                self.sleeps_on_edges = false;
                link.disarm(true);
            }
        }
        self.spinner.woke();
        true
    }

    /// One poll's share of [`Waiter::wait`], for a future. It never sleeps.
    #[inline]
    pub fn poll(&mut self, link: &mut dyn Receiver, progress: &mut PollProgress) {
        if link.begin_spin() {
            self.spinner.poll(progress, || link.is_ready(false));
        }
    }

    /// The future that has been [polling](Waiter::poll) is done.
    pub fn end_polling(&mut self, progress: PollProgress) {
        self.spinner.end_polling(progress);
    }

    /// Returns when the waker fires. This is for a link that has ended.
    pub fn wait_for_waker(&mut self) {
        self.alarm.sleep(None, Deadline::Never);
    }
}

/// Sleeps until one of `descriptors` is ready, the deadline passes or a signal arrives. Callers
/// check their own condition afterwards, so they need not be told which.
///
/// Returns `false`, after a short pause, if the system refuses. Any of them may then be ready.
pub fn poll(descriptors: &mut [PollFd<'_>], deadline: Deadline) -> bool {
    let outcome = ppoll(descriptors, deadline.remaining().map(Into::into), host::mask_for_sleep());
    let is_refused = outcome.is_err_and(|cause| cause != Errno::EINTR);
    if is_refused {
        std::thread::sleep(
            deadline.remaining().map_or(FALLBACK_SLEEP, |left| left.min(FALLBACK_SLEEP)),
        );
    }
    !is_refused
}
