//! The server: named services, offered over shared memory and TCP.
//!
//! One listener thread accepts connections, watches for dead peers and collects the sessions that
//! have ended. Each session has one worker thread, which reads its link and runs the handlers that
//! are quick. The others run on a pool that all sessions share, and one standby thread has a
//! worker relieved when a handler holds it up.
//!
//! Of the main modules, each uses only those before it: `context`, `session`, `service`,
//! `registry`, `pool`, `lending`, `reader`, `mailbox`, `parts`, `worker`, `connection`, `listener`
//! and `server`.
//!
//! Locks are taken in one order: a sub-channel's lane, the session's outbox, the session's table,
//! then any of the leaves. No handler and no waker runs under the outbox or the table, and the
//! listener never takes the outbox of a session that still has a worker.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod access;
mod admin;
mod builder;
mod connection;
mod context;
#[cfg(any(test, feature = "harness"))]
#[doc(hidden)]
pub mod harness;
mod lending;
mod listener;
mod mailbox;
mod parts;
mod pool;
mod preamble;
mod reader;
mod registry;
mod server;
mod service;
mod session;
mod settings;
#[cfg(test)]
mod simulation;
mod state;
mod worker;

pub use access::Peer;
pub use builder::ServerBuilder;
pub use server::Server;
#[cfg(feature = "tokio")]
pub use service::typed_async;
#[cfg(feature = "json")]
pub use service::typed_json;
#[cfg(all(feature = "json", feature = "tokio"))]
pub use service::typed_json_async;
pub use service::{
    Fresh, Next, Request, Responder, Signals, Streamed, SubChannel, SubChannelWriter, UploadReader,
    typed,
};
pub use session::Session;
