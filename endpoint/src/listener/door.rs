//! A socket on which a server listens.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::libc::{SOCK_CLOEXEC, SOCK_NONBLOCK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringport_ipc::fork::Private;
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::socket::{self, Roster, Socket};
use ringport_wire::address::Entry;
use ringport_wire::link::LinkKind;

/// A listening socket.
#[derive(Debug)]
pub(crate) struct Door {
    /// The entry that it is for, with the real port in place of 0.
    pub(super) entry: Entry,
    pub(super) socket: Listening,
    pub(super) purpose: Purpose,
    /// The members of the entry, if that is shared.
    pub(super) roster: Option<Roster>,
}

#[derive(Debug)]
pub(super) enum Listening {
    Unix(Box<socket::Listener>),
    /// The service manager owns its path.
    InheritedUnix(Private<socket2::Socket>),
    Tcp(Private<socket2::Socket>),
}

/// Who comes through a door.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Clients, by the entry as it is written.
    Entry,
    /// Clients, by another of the host's addresses or by this member's own socket.
    SideEntrance,
    /// Servers that are joining the entry, whose door has this index.
    Newcomers { shared_door: usize },
}

impl Door {
    /// The address that `doors` listen on.
    pub(crate) fn entries(doors: &[Self]) -> impl Iterator<Item = &Entry> {
        doors.iter().filter(|door| door.purpose == Purpose::Entry).map(|door| &door.entry)
    }

    pub(super) fn link(&self) -> LinkKind {
        self.entry.link()
    }

    pub(super) fn as_unix(&mut self) -> Option<(&Entry, &mut socket::Listener)> {
        match &mut self.socket {
            Listening::Unix(listener) => Some((&self.entry, listener)),
            Listening::InheritedUnix(_) | Listening::Tcp(_) => None,
        }
    }

    /// Whether a connection may be waiting to be accepted.
    pub(super) fn has_caller(&self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }

    /// Gives a server that is joining this door's socket, if that is how it is shared.
    pub(super) fn offer_to(&self, newcomer: &Socket) {
        if let Listening::Unix(listener) = &self.socket {
            listener.offer_to(newcomer);
        }
    }

    pub(super) fn accept(&self) -> io::Result<Socket> {
        match &self.socket {
            Listening::Unix(listener) => listener.accept(),
            Listening::InheritedUnix(listener) => socket::accept_local(listener),
            Listening::Tcp(listener) => {
                let new = ReservedStdio::during(|| listener.accept4(SOCK_CLOEXEC | SOCK_NONBLOCK));
                new.map(|(new, _)| socket::share(new))
            }
        }
    }
}

impl AsFd for Door {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Listening::Unix(listener) => listener.as_fd(),
            Listening::InheritedUnix(listener) | Listening::Tcp(listener) => listener.as_fd(),
        }
    }
}
