//! The watch for dead peers.
//!
//! A worker sees its own link end, but not while it runs an inline handler. So the listener
//! watches too. mio cannot ask for hang-ups alone, and asking for data would wake the listener on
//! every call, so this is an epoll set of its own inside mio's.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

#[derive(Debug)]
pub(super) struct HangUps(Epoll);

impl HangUps {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    /// Reports `id` once, when the peer of `socket` is gone.
    pub(super) fn watch(&self, socket: impl AsFd, id: u64) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLONESHOT, id);
        Ok(self.0.add(socket, event)?)
    }

    pub(super) fn forget(&self, socket: impl AsFd) {
        let _ = self.0.delete(socket);
    }

    /// The ids whose peers have gone since the last call.
    pub(super) fn take(&self) -> Vec<u64> {
        let (mut ids, mut events) = (Vec::new(), [EpollEvent::empty(); 64]);
        while let Ok(count @ 1..) = self.0.wait(&mut events, EpollTimeout::ZERO) {
            ids.extend(events[..count].iter().map(EpollEvent::data));
        }
        ids
    }
}

impl AsFd for HangUps {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
