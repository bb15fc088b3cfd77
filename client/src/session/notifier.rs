//! The descriptor for other people's event loops.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use ringport_ipc::socket::Socket;
use ringport_wire::link::{Receiver, Watch};

/// Readable when the link's socket has news, or another caller has read some on the loop's behalf.
#[derive(Debug)]
pub(crate) struct Notifier {
    epoll: Epoll,
    socket: Socket,
    event: Arc<Event>,
    /// Changed only under the table's lock.
    watches_writable: AtomicBool,
}

#[derive(Debug)]
struct Event(EventFd);

impl Notifier {
    /// A notifier that starts out readable, so that the loop's first turn arms the link.
    pub(crate) fn new(socket: Socket) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let event =
            EventFd::from_value_and_flags(1, EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&event, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(Self { epoll, socket, event: Arc::new(Event(event)), watches_writable: false.into() })
    }

    /// Makes the descriptor readable.
    pub(super) fn waker(&self) -> Waker {
        Waker::from(Arc::clone(&self.event))
    }

    pub(crate) fn clear(&self) {
        let _ = self.event.0.read();
    }

    /// Has the descriptor become readable when the link next has something.
    #[inline(never)]
    pub(super) fn arm(&self, link: &mut dyn Receiver, want_room: bool) {
        match link.arm(want_room) {
            Watch::Nothing => self.event.wake_by_ref(),
            watch => self.watch_writable(watch == Watch::ReadableOrWritable),
        }
    }

    pub(super) fn watch_writable(&self, writable: bool) {
        if self.watches_writable.swap(writable, Relaxed) != writable {
            let extra = if writable { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
            let _ = self
                .epoll
                .modify(&self.socket, &mut EpollEvent::new(EpollFlags::EPOLLIN | extra, 0));
        }
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}

impl Wake for Event {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let _ = self.0.write(1);
    }
}
