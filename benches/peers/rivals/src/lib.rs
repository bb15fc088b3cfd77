//! The rivals, and the timing loop and payloads that every contestant uses.
//!
//! This crate does not depend on ringport, so a change to ringport does not rebuild the rivals.

#[cfg(feature = "aeron")]
pub mod aeron;
pub mod child;
pub mod grpc;
pub mod iceoryx;
pub mod ipc_channel;
pub mod job;
pub mod payload;
pub mod python;
pub mod salsa;
pub mod socket;
mod stopwatch;
pub mod tasks;
pub mod tokio_socket;
pub mod work;
