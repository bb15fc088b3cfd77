//! Opening and tuning TCP sockets.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use nix::libc;
use ringport_wire::address::HostPort;
use ringport_wire::{Code, Deadline, Error, Result};
use socket2::{Domain, Socket, TcpKeepalive, Type};

/// A non-blocking listener on the first of the host's addresses that this machine has. If it
/// `is_shared`, the kernel spreads connections over all of this user's listeners there that are too.
pub fn bind(place: &HostPort, is_shared: bool) -> Result<Socket> {
    let mut cause = io::ErrorKind::AddrNotAvailable.into();
    for address in resolve(place)? {
        match listen(address, is_shared) {
            Ok(socket) => return Ok(socket),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                let cause = format!("{place} is in use; stop what has it or choose another port");
                return Err(Error::new(Code::AddressInUse, cause));
            }
            Err(error) => cause = error,
        }
    }
    Err(Error::system(format_args!("bind {place}"), cause))
}

/// Listeners on the host's loopback addresses other than that of `bound`, as far as this machine has
/// them. Clients differ in which of them they try for a name such as `localhost`.
pub fn bind_other_loopbacks(place: &HostPort, bound: &Socket) -> Vec<Result<Socket>> {
    let first = bound.local_addr().ok().and_then(|address| address.as_socket());
    let Some(first) = first.filter(|first| first.ip().is_loopback()) else { return Vec::new() };
    let hosts = resolve(place).unwrap_or_default().into_iter().map(|address| address.ip());
    let others = hosts.filter(|host| host.is_loopback() && *host != first.ip());
    let bind = |address| match listen(address, bound.reuse_port().unwrap_or(false)) {
        Err(cause) if is_absent(&cause) => None,
        other => Some(other.map_err(|cause| Error::system(format_args!("bind {address}"), cause))),
    };
    others.map(|host| SocketAddr::new(host, first.port())).filter_map(bind).collect()
}

fn listen(address: SocketAddr, is_shared: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // With the option set, "any free port" could be one that other servers share.
    if is_shared && address.port() != 0 {
        socket.set_reuse_port(true)?;
    }
    socket.bind(&address.into())?;
    if is_shared {
        socket.set_reuse_port(true)?;
    }
    socket.listen(i32::MAX).map(|()| socket)
}

/// Whether this machine lacks the address, or its whole family.
fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

/// A connection to the first of the host's addresses that answers.
pub fn connect(place: &HostPort, deadline: Deadline) -> Result<Socket> {
    let addresses = resolve(place)?;
    let mut cause = io::ErrorKind::AddrNotAvailable.into();
    for (tried, address) in addresses.iter().enumerate() {
        // Each address gets an equal share of the time, so that a silent one does not use it all.
        let share = deadline.remaining().map(|left| left / (addresses.len() - tried) as u32);
        match dial(*address, share) {
            Ok(socket) => return Ok(socket),
            Err(error) if tried > 0 && is_absent(&error) => {}
            Err(error) => cause = error,
        }
    }
    if let Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) = cause.raw_os_error() {
        return Err(Error::system(format_args!("connect to {place}"), cause));
    }
    Err(match cause.kind() {
        io::ErrorKind::ConnectionRefused => {
            Error::new(Code::Unreachable, format!("no server is listening at {place}"))
        }
        io::ErrorKind::TimedOut => Error::new(Code::TimedOut, format!("{place} does not answer")),
        _ => Error::new(Code::Unreachable, format!("{place}: {cause}")),
    })
}

fn dial(address: SocketAddr, timeout: Option<Duration>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // The kernel may pick the very port of a server that is about to start. This lets that bind.
    socket.set_reuse_address(true)?;
    match timeout {
        Some(Duration::ZERO) => return Err(io::ErrorKind::TimedOut.into()),
        timeout => socket.connect_timeout(&address.into(), timeout.unwrap_or(Duration::MAX))?,
    }
    // With that port, TCP connects the socket to itself. A reset leaves no TIME_WAIT behind.
    if socket.local_addr()?.as_socket() == socket.peer_addr()?.as_socket() {
        socket.set_linger(Some(Duration::ZERO))?;
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(socket)
}

/// The host's addresses, each once. `localhost` has both of loopback's, whatever `/etc/hosts` says.
pub fn resolve(place: &HostPort) -> Result<Vec<SocketAddr>> {
    const LOOPBACK: [IpAddr; 2] =
        [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
    let host = place.host.as_str();
    let mut found: Vec<_> = match (host, place.port).to_socket_addrs() {
        Ok(addresses) => addresses.collect(),
        Err(_) if host.eq_ignore_ascii_case("localhost") => Vec::new(),
        Err(cause) => return Err(Error::new(Code::Unreachable, format!("host {host}: {cause}"))),
    };
    if host.eq_ignore_ascii_case("localhost") {
        found.extend(LOOPBACK.map(|host| SocketAddr::new(host, place.port)));
    }
    let mut seen = HashSet::new();
    found.retain(|address| seen.insert(*address));
    Ok(found)
}

/// Makes a connected socket non-blocking and prompt, and has the kernel drop it if it is idle and
/// its peer has been gone for `keep_alive`.
pub fn configure(socket: &Socket, keep_alive: Duration) -> Result<()> {
    // One interval of silence and three of unanswered probes. The kernel counts whole seconds.
    let interval = Duration::from_secs((keep_alive.as_secs() / 4).clamp(1, 32_767));
    let probes = TcpKeepalive::new().with_time(interval).with_interval(interval).with_retries(3);
    socket
        .set_nonblocking(true)
        .and_then(|()| socket.set_tcp_nodelay(true))
        .and_then(|()| socket.set_tcp_keepalive(&probes))
        .map_err(|cause| Error::system("set up a TCP socket", cause))
}

/// Refuses a socket that is meant for plain TCP and is bound to anything but loopback.
pub fn require_loopback(socket: &Socket) -> Result<()> {
    let address = socket.local_addr().ok().and_then(|address| address.as_socket());
    if address.is_some_and(|address| address.ip().to_canonical().is_loopback()) {
        return Ok(());
    }
    let cause = "plain TCP off loopback shows the token and the data to the network; use tls://, \
                 or allow it with --insecure (`insecure` in the library)";
    Err(Error::new(Code::Denied, cause))
}
