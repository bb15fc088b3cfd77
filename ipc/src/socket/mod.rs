//! The socket under a link: finding it, owning its name, and passing descriptors over it.

mod descriptors;
mod inherited;
mod keep_alive;
mod listener;
mod path_lock;
mod peer;
mod place;
mod roster;
mod sharing;

use std::os::fd::AsFd;
use std::sync::Arc;

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout};

pub use self::descriptors::{
    await_descriptor, discard_input, receive, ring, send_descriptor, send_handshake_descriptor,
};
pub use self::inherited::{Inherited, inherited_listeners};
pub use self::keep_alive::KeepAlive;
pub use self::listener::{Listener, PathMonitor, accept_local};
pub use self::peer::{Credentials, credentials, overflow_uid};
pub use self::place::{Place, connect, path_of};
pub use self::roster::Roster;
use crate::fork::Private;

/// A connected, non-blocking socket. A link's halves and whoever waits for it share it.
pub type Socket = Arc<Private<socket2::Socket>>;

/// The event of a socket whose peer has closed it, or its sending direction.
pub const HANG_UP: PollFlags = PollFlags::from_bits_retain(libc::POLLRDHUP);

/// Whether the peer of `socket` has hung up. There may still be bytes to read.
pub fn has_hung_up(socket: impl AsFd) -> bool {
    nix::poll::poll(&mut [PollFd::new(socket.as_fd(), HANG_UP)], PollTimeout::ZERO) == Ok(1)
}

/// Makes a [`Socket`] of `socket`.
pub fn share(socket: socket2::Socket) -> Socket {
    Arc::new(Private::new(socket))
}
