//! Many light, two-way, ordered channels over one session.
//!
//! A client [connects](Channel::connect) to a [`service`], and each side has one end of a first
//! channel. Either side makes more by [sending them](Channel::open) over a channel that it has.
//!
//! - Items arrive in order, and all that were sent arrive before the end.
//! - Each channel has its own window, so a slow consumer or callback stalls only its own channel.
//! - Dropping the last handle closes a channel, unless it has a callback, which goes on.
//! - An error that the peer closed with is reported once, or logged if nobody can take it.
//! - The loss of the link wakes every waiter, and is never taken for a clean end.
//!
//! Items are not stored or sent again: what is on its way when a process dies is lost.
//!
//! ```
//! use ringport_channel::{self as channel, Channel};
//! # use {ringport_client::Client, ringport_endpoint::Server};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let address = &folder.path().join("shouter").display().to_string();
//! let shout = channel::service(|_request, channel| {
//!     channel.iter().try_for_each(|item| channel.send(item?.to_ascii_uppercase()))
//! });
//! let server = Server::builder().service("shout", shout).listen(address)?;
//!
//! let channel = Channel::connect(&Client::connect(server.address())?, "shout", "")?;
//! channel.send("hello")?;
//! assert_eq!(channel.receive()?.unwrap(), "HELLO");
//! # Ok::<(), ringport_wire::Error>(())
//! ```

mod connecting;
mod frame;
mod handle;
mod io;
mod item;
mod limits;
mod machine;
mod selector;
mod trunk;

pub use self::connecting::service;
pub use self::handle::Channel;
pub use self::io::{Reader, Writer};
pub use self::item::{Event, Item};
pub use self::machine::State;
pub use self::selector::Selector;
