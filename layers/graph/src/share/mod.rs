//! A graph as a service: the host that offers it, and the clients and workers that connect to one.
//!
//! Their messages are in [`crate::protocol`].

mod client;
mod host;
mod worker;

pub use self::client::Client;
pub use self::host::Host;
pub use self::worker::{Assignment, Worker};
