//! One entry of a server's address, bound.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::libc::{SOCK_CLOEXEC, SOCK_NONBLOCK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringport_ipc::fork::Private;
use ringport_ipc::host::ReservedStdio;
use ringport_ipc::socket::{self, Socket};
use ringport_wire::Result;
use ringport_wire::address::Entry;
use ringport_wire::link::LinkKind;

/// A listening socket.
#[derive(Debug)]
pub(crate) struct Door {
    /// What it listens on, with the real port in place of 0.
    pub(crate) entry: Entry,
    socket: Listening,
}

#[derive(Debug)]
enum Listening {
    Unix(socket::Listener),
    Tcp(Private<socket2::Socket>),
}

impl Door {
    /// Binds `entry`. Plain TCP that other machines can reach has to be allowed as `insecure`.
    pub(crate) fn open(mut entry: Entry, insecure: bool) -> Result<Self> {
        let socket = match &entry {
            Entry::Name(name) => {
                Listening::Unix(socket::Listener::bind(&socket::path_of(name, true)?)?)
            }
            Entry::Path(path) => Listening::Unix(socket::Listener::bind(path)?),
            Entry::Tcp(place) | Entry::Tls(place) => {
                let socket = ringport_tcp::bind(place)?;
                if entry.link() == LinkKind::Tcp && !insecure {
                    ringport_tcp::require_loopback(&socket)?;
                }
                Listening::Tcp(Private::new(socket))
            }
        };
        if let (Entry::Tcp(place) | Entry::Tls(place), Listening::Tcp(socket)) =
            (&mut entry, &socket)
        {
            let address = socket.local_addr().ok().and_then(|address| address.as_socket());
            place.port = address.map_or(place.port, |address| address.port());
        }
        Ok(Self { entry, socket })
    }

    /// Further doors for the entries whose host has several loopback addresses, as `localhost` has.
    /// They come after every entry's first, since another entry may name one of those addresses.
    pub(crate) fn open_other_loopbacks(doors: &[Self]) -> Vec<Self> {
        let mut others = Vec::new();
        for Self { entry, socket } in doors {
            let (Entry::Tcp(place) | Entry::Tls(place), Listening::Tcp(first)) = (entry, socket)
            else {
                continue;
            };
            for bound in ringport_tcp::bind_other_loopbacks(place, first) {
                match bound.map(|socket| Listening::Tcp(Private::new(socket))) {
                    Ok(socket) => others.push(Self { entry: entry.clone(), socket }),
                    Err(error) => {
                        tracing::warn!(%entry, %error, "not on every address of the host")
                    }
                }
            }
        }
        others
    }

    pub(super) fn as_unix(&mut self) -> Option<(&Entry, &mut socket::Listener)> {
        match &mut self.socket {
            Listening::Unix(listener) => Some((&self.entry, listener)),
            Listening::Tcp(_) => None,
        }
    }

    /// Whether a connection may be waiting to be accepted.
    pub(super) fn has_caller(&self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) != Ok(0)
    }

    pub(super) fn accept(&self) -> io::Result<Socket> {
        match &self.socket {
            Listening::Unix(listener) => listener.accept(),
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
            Listening::Tcp(listener) => listener.as_fd(),
        }
    }
}
