//! The TCP link: the same frames as in shared memory, one after another on a connection.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod link;
mod socket;
mod stream;
mod timed;
#[cfg(feature = "tls")]
mod tls;

pub use link::link;
pub use socket::{bind, bind_other_loopbacks, configure, connect, require_loopback, resolve};
pub use stream::{Plain, Secure, Stream};
pub use timed::Timed;
#[cfg(feature = "tls")]
pub use tls::{ClientTls, ServerTls};
