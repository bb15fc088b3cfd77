//! The layers above the endpoint, a module and a cargo feature each.
//!
//! They use only what a user's own service or client could. Each keeps its logic in a state machine
//! that does no I/O and reads no clock.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

#[cfg(feature = "channel")]
pub mod channel;
#[cfg(feature = "graph")]
pub mod graph;
#[cfg(feature = "groups")]
pub mod groups;
#[cfg(feature = "pipeline")]
pub mod pipeline;
#[cfg(any(feature = "graph", feature = "groups"))]
mod task;
#[cfg(feature = "graph")]
pub mod text_file;

#[cfg(all(test, any(feature = "channel", feature = "graph")))]
#[path = "../../wire/tests/support/hex.rs"]
mod hex;
