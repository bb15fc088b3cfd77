//! What a server and its clients do, on both links, with each in a process of its own.

#[path = "../support/mod.rs"]
mod support;

mod calls;
mod cancel;
