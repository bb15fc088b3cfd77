//! One descriptor for an event loop, behind which sessions come and go.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use ringport_common::sync::lock;
use ringport_ipc::host::ReservedStdio;
use ringport_wire::{Error, Result};

use crate::session::{EventFdWaker, Session};

#[derive(Debug)]
pub(super) struct EventSet {
    epoll: Epoll,
    event: Arc<EventFdWaker>,
    /// The sessions whose own event descriptors are in the set, until they end.
    sessions: Mutex<Vec<Arc<Session>>>,
}

impl EventSet {
    pub(super) fn new() -> Result<Self> {
        let create = || {
            let (epoll, event) =
                (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, EventFdWaker::new()?);
            epoll.add(&event, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
            nix::Result::Ok(Self { epoll, event, sessions: Mutex::default() })
        };
        ReservedStdio::during(create)
            .map_err(|cause| Error::system("create an event descriptor", cause))
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }

    pub(super) fn waker(&self) -> Waker {
        Arc::clone(&self.event).into()
    }

    pub(super) fn add(&self, session: &Arc<Session>) -> Result<()> {
        let added = self.epoll.add(session.event_fd()?, EpollEvent::new(EpollFlags::EPOLLIN, 0));
        added.map_err(|cause| Error::system("watch a session", cause))?;
        lock(&self.sessions).push(Arc::clone(session));
        Ok(())
    }

    /// Reads and sends what each link allows. Returns whether any session is left.
    pub(super) fn process(&self) -> bool {
        self.event.clear();
        let sessions = lock(&self.sessions).clone();
        for ended in sessions.iter().filter(|session| session.process_events().is_err()) {
            let _ = ended.event_fd().map(|own| self.epoll.delete(own));
            lock(&self.sessions).retain(|session| !Arc::ptr_eq(session, ended));
        }
        !lock(&self.sessions).is_empty()
    }
}
