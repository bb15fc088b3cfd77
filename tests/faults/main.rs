//! What a server and its clients do when the other side, or the machine, misbehaves.

use ringport_test_support as support;

mod access;
mod addresses;
#[cfg(feature = "board")]
mod board;
mod deadlocks;
mod deaths;
mod forks;
mod handshakes;
mod host;
mod limits;
mod metadata;
mod network;
mod pauses;
mod refusals;
mod replacements;
mod rig;
mod scarcity;
#[cfg(feature = "tls")]
mod tls;
mod violations;
