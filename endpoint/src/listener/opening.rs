//! Opening the listening sockets for a server's address.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ringport_ipc::fork::Private;
use ringport_ipc::socket::{self, Inherited, Roster, inherited_listeners};
use ringport_wire::address::{Entry, HostPort};
use ringport_wire::link::LinkKind;
use ringport_wire::{Error, Result};
use socket2::Socket;

use super::acceptor::{Acceptor, ListeningSocket, Purpose};

/// Opens the acceptors of one server.
pub(crate) struct AcceptorOpener {
    /// Plain TCP may be reachable from other machines.
    insecure: bool,
    /// The server's id, if it shares its address.
    member: Option<u64>,
    /// The service manager's sockets that no entry has taken.
    inherited: Vec<Inherited>,
}

impl AcceptorOpener {
    pub(crate) fn new(insecure: bool, member: Option<u64>) -> Self {
        Self { insecure, member, inherited: inherited_listeners() }
    }

    /// Opens an acceptor for each entry, in order. After those come a member's own sockets, and
    /// those on further loopback addresses.
    pub(crate) fn open_all(mut self, entries: Vec<Entry>) -> Result<Vec<Acceptor>> {
        let (mut acceptors, mut others, mut bound_here) = (Vec::new(), Vec::new(), Vec::new());
        for (index, entry) in entries.into_iter().enumerate() {
            let (context, passed) = (format!("cannot listen on `{entry}`"), self.inherited.len());
            let mut acceptor = self.open(entry).map_err(|error| error.context(&context))?;
            match (self.enrol(&mut acceptor, index), &mut acceptor.socket) {
                (enrolled, ListeningSocket::Unix(listener)) => {
                    others.extend(enrolled.map_err(|error| error.context(&context))?);
                    listener.finish_joining();
                }
                (Ok(enrolled), _) => others.extend(enrolled),
                // Without the roster, the port is still shared with the other members.
                (Err(error), _) => {
                    tracing::warn!(entry = %acceptor.entry, %error, "clients cannot list this member")
                }
            }
            bound_here.extend((passed == self.inherited.len()).then_some(index));
            acceptors.push(acceptor);
        }
        // The further loopback addresses are bound last, since another entry may name one of them.
        others.extend(
            bound_here.into_iter().flat_map(|index| open_other_loopbacks(&acceptors[index])),
        );
        acceptors.append(&mut others);
        Ok(acceptors)
    }

    fn open(&mut self, mut entry: Entry) -> Result<Acceptor> {
        let is_plain = entry.link() == LinkKind::Tcp;
        let socket = match &mut entry {
            Entry::Name(name) => self.open_path(&socket::path_of(name, true)?)?,
            Entry::Path(path) => self.open_path(path)?,
            Entry::Tcp(place) | Entry::Tls(place) => {
                let inherited = self.inherit(|socket| is_at_port(socket, place))?;
                let socket = inherited
                    .map_or_else(|| ringport_tcp::bind(place, self.member.is_some()), Ok)?;
                if is_plain && !self.insecure {
                    ringport_tcp::require_loopback(&socket)?;
                }
                place.port = address_of(&socket).map_or(place.port, |address| address.port());
                ListeningSocket::Tcp(Private::new(socket))
            }
        };
        Ok(Acceptor { entry, socket, purpose: Purpose::Entry, roster: None })
    }

    fn open_path(&mut self, path: &Path) -> Result<ListeningSocket> {
        Ok(match (self.inherit(|socket| is_at_path(socket, path))?, self.member) {
            (Some(socket), _) => ListeningSocket::InheritedUnix(Private::new(socket)),
            (None, Some(id)) => ListeningSocket::Unix(Box::new(socket::Listener::join(path, id)?)),
            (None, None) => ListeningSocket::Unix(Box::new(socket::Listener::bind(path)?)),
        })
    }

    fn inherit(&mut self, is_wanted: impl Fn(&Socket) -> bool) -> Result<Option<Socket>> {
        let Some(index) = self.inherited.iter().position(|passed| is_wanted(&passed.socket)) else {
            return Ok(None);
        };
        let socket = self.inherited.remove(index).take();
        socket
            .set_nonblocking(true)
            .map_err(|cause| Error::system("use the passed socket", cause))?;
        Ok(Some(socket))
    }

    /// Puts a shared server on the roster of `acceptor`, and returns the acceptors on the member's
    /// own sockets.
    fn enrol(&self, acceptor: &mut Acceptor, index: usize) -> Result<Vec<Acceptor>> {
        let Some(id) = self.member else { return Ok(Vec::new()) };
        let roster = match (&acceptor.entry, &acceptor.socket) {
            (Entry::Name(name), _) => Roster::beside(&socket::path_of(name, false)?),
            (Entry::Path(path), _) => Roster::beside(path),
            (_, ListeningSocket::Tcp(socket)) => match address_of(socket) {
                Some(address) => Roster::of_port(address)?,
                None => return Ok(Vec::new()),
            },
            _ => return Ok(Vec::new()),
        };
        let own = |listener, purpose| {
            let (entry, roster) = (acceptor.entry.clone(), Some(roster.clone()));
            Acceptor { entry, socket: ListeningSocket::Unix(Box::new(listener)), purpose, roster }
        };
        let mut acceptors = Vec::new();
        if acceptor.link() == LinkKind::SharedMemory {
            acceptors.push(own(roster.listen_for_clients(id)?, Purpose::OtherAddress));
        }
        acceptors.push(own(roster.enrol(id)?, Purpose::JoiningMembers { shared_acceptor: index }));
        acceptor.roster = Some(roster);
        Ok(acceptors)
    }
}

/// Further acceptors for an entry whose host has several loopback addresses, as `localhost` has.
fn open_other_loopbacks(Acceptor { entry, socket, roster, .. }: &Acceptor) -> Vec<Acceptor> {
    let (Entry::Tcp(place) | Entry::Tls(place), ListeningSocket::Tcp(first)) = (entry, socket)
    else {
        return Vec::new();
    };
    let open = |bound: Result<Socket>| {
        let warn =
            |error: &Error| tracing::warn!(%entry, %error, "not on every address of the host");
        let socket = ListeningSocket::Tcp(Private::new(bound.inspect_err(warn).ok()?));
        Some(Acceptor {
            entry: entry.clone(),
            socket,
            purpose: Purpose::OtherAddress,
            roster: roster.clone(),
        })
    };
    ringport_tcp::bind_other_loopbacks(place, first).into_iter().filter_map(open).collect()
}

fn address_of(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}

fn is_at_port(socket: &Socket, place: &HostPort) -> bool {
    let Some(bound) = address_of(socket).filter(|bound| bound.port() == place.port) else {
        return false;
    };
    // For a bare port, systemd binds `::`, which takes IPv4 too.
    let is_same = |wanted: &SocketAddr| {
        wanted.ip() == bound.ip() || (wanted.ip().is_unspecified() && bound.ip().is_unspecified())
    };
    ringport_tcp::resolve(place).is_ok_and(|addresses| addresses.iter().any(is_same))
}

fn is_at_path(socket: &Socket, path: &Path) -> bool {
    let bound = socket.local_addr().ok().and_then(|it| it.as_pathname().map(PathBuf::from));
    let real = |path: &Path| path.canonicalize().ok();
    bound.and_then(|bound| real(&bound)).is_some_and(|bound| Some(bound) == real(path))
}
