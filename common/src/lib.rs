//! Small tools that every part of ringport may use, and that know nothing of it: locks and wakers,
//! tasks without a runtime, the change times of files, and text from users and peers.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

pub mod change_time;
pub mod sync;
#[cfg(feature = "task")]
pub mod task;
pub mod text;
pub mod text_file;
