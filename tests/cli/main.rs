//! The `ringport` command, run as a user runs it.

mod bench;
mod call;
mod config;
mod demo;
mod graph;
mod harness;
mod monitoring;
mod releases;
mod restarts;
mod serve;
mod sessions;
#[cfg(feature = "graph")]
mod sharing;
mod tls;
mod top;
mod usage;
