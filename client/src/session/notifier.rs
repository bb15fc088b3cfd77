//! The descriptor for other people's event loops.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::task::{Wake, Waker};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use ringport_common::sync::lock;
use ringport_ipc::socket::{KeepAlive, Socket};
use ringport_wire::Result;
use ringport_wire::link::{Receiver, WaitFor};

use super::EventFdWaker;
use super::peer_timer::PeerTimer;

/// A descriptor that is readable when the link's socket is ready, or when another caller has read
/// frames that the event loop has to be told of.
#[derive(Debug)]
pub(crate) struct Notifier {
    epoll: Epoll,
    socket: Socket,
    event: Arc<EventFdWaker>,
    interest: Mutex<WaitFor>,
    peer_timer: Option<PeerTimer>,
}

impl Notifier {
    /// A notifier that starts out readable, so that the loop's first turn arms the link.
    pub(crate) fn new(socket: Socket, keep_alive: Option<KeepAlive>) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let event = EventFdWaker::new()?;
        epoll.add(&event, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        let peer_timer = keep_alive.map(PeerTimer::new).transpose()?;
        if let Some(timer) = &peer_timer {
            epoll.add(timer, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
            timer.start();
        }
        Ok(Self { epoll, socket, event, interest: Mutex::new(WaitFor::Readable), peer_timer })
    }

    /// A waker that makes the descriptor readable.
    pub(super) fn waker(&self) -> Waker {
        Waker::from(Arc::clone(&self.event))
    }

    pub(crate) fn clear(&self) {
        self.event.clear();
    }

    /// Schedules a check on a TCP server. It is called whenever something has been sent.
    pub(super) fn start_peer_timer(&self) {
        if let Some(timer) = &self.peer_timer {
            timer.start();
        }
    }

    /// Fails if a TCP server has vanished.
    pub(super) fn check_peer(&self, has_backlog: bool) -> Result<()> {
        self.peer_timer.as_ref().map_or(Ok(()), |timer| timer.check(&self.socket, has_backlog))
    }

    /// Has the descriptor become readable when the link next has something.
    #[inline(never)]
    pub(super) fn arm(&self, link: &mut dyn Receiver, want_room: bool) {
        match link.arm(want_room) {
            WaitFor::Nothing => self.event.wake_by_ref(),
            interest => self.set_interest(interest),
        }
    }

    /// Stops watching for room to send.
    pub(super) fn stop_watching_writable(&self) {
        if *lock(&self.interest) == WaitFor::ReadableOrWritable {
            self.set_interest(WaitFor::Readable);
        }
    }

    pub(super) fn set_interest(&self, interest: WaitFor) {
        let extra = if interest == WaitFor::ReadableOrWritable {
            EpollFlags::EPOLLOUT
        } else {
            EpollFlags::empty()
        };
        let mut event = EpollEvent::new(EpollFlags::EPOLLIN | extra, 0);
        let mut current = lock(&self.interest);
        let _ = match (std::mem::replace(&mut *current, interest), interest) {
            (before, now) if before == now => Ok(()),
            // A socket that stays in the set reports a hang-up, whatever it is asked for.
            (_, WaitFor::Waker) => self.epoll.delete(&self.socket),
            (WaitFor::Waker, _) => self.epoll.add(&self.socket, event),
            _ => self.epoll.modify(&self.socket, &mut event),
        };
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
