//! What both ends of a ringport session agree on: frames, the handshake, addresses, limits, error
//! codes and the interface of a link.
//!
//! Nothing here performs I/O, and nothing here panics on a peer's bytes. `spec/protocol.md` gives
//! the same formats down to the byte.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

pub mod address;
pub mod admin;
pub mod batch;
mod bytes;
pub mod clock;
pub mod codec;
mod deadline;
mod error;
pub mod extension;
pub mod flow;
pub mod frame;
pub mod handshake;
mod heap;
pub mod hook;
pub mod inbox;
#[cfg(feature = "json")]
pub mod json;
pub mod limits;
pub mod link;
pub mod metadata;
pub mod outbox;
mod token;

pub use bytes::Bytes;
pub use deadline::Deadline;
pub use error::{Code, Error, Result};
pub use metadata::Metadata;
pub use token::Token;
