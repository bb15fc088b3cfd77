//! What passes between `serve` and a service manager.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use ringport_ipc::socket::inherited_listeners;

/// The sockets of `$LISTEN_FDS` as an address, if there are any.
pub(super) fn passed_address() -> Option<String> {
    let addresses = inherited_listeners().into_iter().filter_map(|it| it.socket.local_addr().ok());
    let mut entries: Vec<_> = addresses
        .filter_map(|address| match address.as_socket() {
            Some(port) => Some(format!("tcp://{port}")),
            None => Some(std::path::absolute(address.as_pathname()?).ok()?.to_str()?.to_owned()),
        })
        .collect();
    entries.sort_by_key(|entry| entry.starts_with("tcp://"));
    (!entries.is_empty()).then(|| entries.join(","))
}

/// Sends `state` to `$NOTIFY_SOCKET`, if that is set: a path, or `@` and an abstract name.
pub(super) fn notify(state: &str) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else { return };
    let send = || -> io::Result<usize> {
        let address = match socket.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&socket)?,
        };
        UnixDatagram::unbound()?.send_to_addr(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(cause) = send() {
        tracing::warn!(%cause, "cannot notify the service manager; check NOTIFY_SOCKET");
    }
}
