//! The `ringport` command, run as a user runs it.

mod bench;
mod call;
mod demo;
mod harness;
mod serve;
mod sessions;
mod usage;
