//! Leaving the host process undisturbed: its signals, its standard streams and its limits.

mod file_size;
mod signals;
mod spawn;
pub(crate) mod stdio;

pub use self::file_size::within_file_size_limit;
pub use self::signals::{SignalMask, is_own_thread, mark_own_thread};
pub(crate) use self::signals::{forget_own_thread, mask_for_sleep};
pub use self::spawn::{ThreadSettings, on_background_thread, set_language_stack, spawn_background};
pub use self::stdio::ReservedStdio;
