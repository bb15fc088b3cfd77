//! The library's warnings.

use std::ffi::{c_char, c_void};
use std::io::{self, Write};

use tracing::Level;

use crate::code::Status;
use crate::interop::{c_string, guard, invalid, required};

/// Takes a warning: one line that is safe to print, valid until it returns. It may run on any
/// thread, on several at once, and must not use the library.
pub type LogCallback = Option<unsafe extern "C" fn(user_data: *mut c_void, line: *const c_char)>;

#[derive(Clone, Copy)]
struct Logger {
    callback: unsafe extern "C" fn(*mut c_void, *const c_char),
    user_data: *mut c_void,
}

// SAFETY: the header says that the callback runs on any thread.
unsafe impl Send for Logger {}
// SAFETY: the header says that the callback may run on several threads at once.
unsafe impl Sync for Logger {}

impl Write for Logger {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = c_string(String::from_utf8_lossy(line).trim());
        // SAFETY: the header asks for a function that takes this pointer.
        unsafe { (self.callback)(self.user_data, text.as_ptr()) };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives `callback` the library's warnings, such as a channel's error that nobody is left to take.
/// Without it they are dropped. It can be set once, and lasts as long as the process.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_set_log_callback(
    callback: LogCallback,
    user_data: *mut c_void,
) -> Status {
    guard(|| {
        let logger = Logger { callback: required(callback, "callback")?, user_data };
        let plain = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
        // Another crate of the same build may have turned colours on.
        let plain = plain.with_ansi(false);
        let set = plain.with_max_level(Level::WARN).with_writer(move || logger).try_init();
        set.map_err(|_| invalid("callback", "comes too late: one has been set already"))
    })
}
