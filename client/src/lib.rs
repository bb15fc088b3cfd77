//! The client: blocking, async, or driven by somebody else's event loop.
//!
//! A client has no thread of its own for blocking use. One of the callers that are waiting, the
//! *leader*, reads the link and hands what it finds to the others. A thread, the *driver*, is
//! started only for what has no waiting caller: futures that no runtime's reactor wakes, their
//! deadlines, and sends that did not fit in the link. A client that reconnects has one more thread,
//! the *keeper*, which opens and watches its sessions.
//!
//! Locks are taken in one order: the outbox, then the table.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod builder;
mod call;
mod client;
mod dial;
#[cfg(feature = "harness")]
mod harness;
mod reactors;
mod reconnect;
mod reply;
mod request;
mod session;
#[cfg(feature = "tokio")]
mod tokio;
mod upload;

pub use builder::ClientBuilder;
pub use call::{Call, Canceller};
pub use client::Client;
pub use dial::Fallback;
#[doc(hidden)]
pub use reactors::Reactors;
pub use reply::Reply;
pub use request::RequestBuilder;
#[doc(hidden)]
pub use session::Reactor;
pub use upload::UploadWriter;
