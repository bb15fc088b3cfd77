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

/// A listening socket, with the address entry that it serves.
#[derive(Debug)]
pub(crate) struct Acceptor {
    /// The address entry, with the real port in place of 0.
    pub(super) entry: Entry,
    pub(super) socket: ListeningSocket,
    pub(super) purpose: Purpose,
    /// The members of the entry, if the entry is shared.
    pub(super) roster: Option<Roster>,
}

#[derive(Debug)]
pub(super) enum ListeningSocket {
    Unix(Box<socket::Listener>),
    /// A socket that the service manager has passed, and whose path the manager owns.
    InheritedUnix(Private<socket2::Socket>),
    Tcp(Private<socket2::Socket>),
}

/// Who connects to an acceptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// Clients, by the entry as it is written.
    Entry,
    /// Clients, by another of the host's addresses or by this member's own socket.
    OtherAddress,
    /// Servers that are joining the entry, whose acceptor has this index.
    JoiningMembers { shared_acceptor: usize },
}

impl Acceptor {
    /// The entries of the address that `acceptors` listen on, each once.
    pub(crate) fn entries(acceptors: &[Self]) -> impl Iterator<Item = &Entry> {
        acceptors
            .iter()
            .filter(|acceptor| acceptor.purpose == Purpose::Entry)
            .map(|acceptor| &acceptor.entry)
    }

    pub(super) fn link(&self) -> LinkKind {
        self.entry.link()
    }

    pub(super) fn as_unix(&mut self) -> Option<(&Entry, &mut socket::Listener)> {
        match &mut self.socket {
            ListeningSocket::Unix(listener) => Some((&self.entry, listener)),
            ListeningSocket::InheritedUnix(_) | ListeningSocket::Tcp(_) => None,
        }
    }

    /// Whether a connection may be waiting to be accepted.
    pub(super) fn has_waiting_connection(&self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }

    /// Passes the listening socket to a server that is joining, if members share it that way.
    pub(super) fn offer_to(&self, newcomer: &Socket) {
        if let ListeningSocket::Unix(listener) = &self.socket {
            listener.offer_to(newcomer);
        }
    }

    pub(super) fn accept(&self) -> io::Result<Socket> {
        match &self.socket {
            ListeningSocket::Unix(listener) => listener.accept(),
            ListeningSocket::InheritedUnix(listener) => socket::accept_local(listener),
            ListeningSocket::Tcp(listener) => {
                let new = ReservedStdio::during(|| listener.accept4(SOCK_CLOEXEC | SOCK_NONBLOCK));
                new.map(|(new, _)| socket::share(new))
            }
        }
    }
}

impl AsFd for Acceptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            ListeningSocket::Unix(listener) => listener.as_fd(),
            ListeningSocket::InheritedUnix(listener) | ListeningSocket::Tcp(listener) => {
                listener.as_fd()
            }
        }
    }
}
