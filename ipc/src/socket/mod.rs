//! The socket under a link: finding it, owning its name, and passing descriptors over it.

mod claim;
mod descriptors;
mod keep_alive;
mod listener;
mod peer;
mod place;

use std::sync::Arc;

pub use self::descriptors::{
    await_descriptor, discard_input, hand_over, receive, ring, send_descriptor,
};
pub use self::keep_alive::KeepAlive;
pub use self::listener::{Listener, PathWatch};
pub use self::peer::{Credentials, credentials, uid_of_strangers};
pub use self::place::{connect, path_of};
use crate::fork::Private;

/// A connected, non-blocking socket. A link's halves and whoever waits for it share it.
pub type Socket = Arc<Private<socket2::Socket>>;

/// Makes a [`Socket`] of `socket`.
pub fn share(socket: socket2::Socket) -> Socket {
    Arc::new(Private::new(socket))
}
