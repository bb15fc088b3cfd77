//! The shared-memory link, and everything else in ringport that needs `unsafe`.
//!
//! A session is a Unix socket and a sealed memfd that holds two rings. Frames cross in the rings.
//! The socket carries descriptors and wake-ups, and its closing is the notice that the peer died.
//!
//! Neither side trusts the segment: each keeps its own cursors, checks what it reads and copies a
//! frame out before it looks at it. The only shared bytes that are ever borrowed are sealed
//! against the peer ([`Blob`], [`lane::LaneWriter`]) or written by a server for its client
//! ([`lane::LaneReader`]).
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

#![allow(unsafe_code)]

#[cfg(not(all(target_os = "linux", target_endian = "little", target_pointer_width = "64")))]
compile_error!("ringport runs on 64-bit little-endian Linux only");

pub mod blob;
pub mod board;
mod cache;
pub mod fork;
mod heap;
pub mod host;
pub mod lane;
pub mod link;
mod memfd;
pub mod monotonic;
pub mod origin;
mod ring;
mod segment;
pub mod socket;
pub mod threads;
pub mod wait;

pub use blob::{Blob, BlobMut};
pub use heap::trim_heap;
pub use host::{on_background_thread, spawn_background};
pub use segment::Segment;
