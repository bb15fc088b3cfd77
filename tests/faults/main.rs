//! What a server and its clients do when the other side, or the machine, misbehaves.

#[path = "../support/mod.rs"]
mod support;

mod access;
#[cfg(feature = "board")]
mod board;
mod deaths;
mod forks;
mod handshakes;
mod limits;
mod network;
mod pauses;
mod rig;
mod scarcity;
#[cfg(feature = "tls")]
mod tls;
mod violations;
