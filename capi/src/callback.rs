//! Receiving from a channel by being called.

use std::ffi::c_void;

use crate::channel::Channel;
use crate::code::Status;
use crate::interop::{guard, required};
use crate::item::Event;

/// Takes a channel's event. It may block and use the library, but not throw or `longjmp`.
pub type EventCallback = Option<unsafe extern "C" fn(user_data: *mut c_void, event: Event)>;

/// Releases a callback's data, as `free` would.
pub type FreeCallback = Option<unsafe extern "C" fn(user_data: *mut c_void)>;

struct UserData {
    pointer: *mut c_void,
    free: FreeCallback,
}

// SAFETY: the header says that the callbacks run on other threads.
unsafe impl Send for UserData {}

impl Drop for UserData {
    fn drop(&mut self) {
        if let Some(free) = self.free {
            // SAFETY: the header asks for a function that takes this pointer, once.
            unsafe { free(self.pointer) };
        }
    }
}

/// Gives `callback` the items, queued ones first, and then one end marker. It runs on the library's
/// threads, one event at a time, and outlives the channel's handles. Nobody else can receive then.
///
/// Unless `free_user_data` is NULL, it is called exactly once: after the end marker, or before this
/// function returns a failure.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_channel_set_callback(
    channel: Option<&Channel>,
    callback: EventCallback,
    user_data: *mut c_void,
    free_user_data: FreeCallback,
) -> Status {
    guard(|| {
        let data = UserData { pointer: user_data, free: free_user_data };
        let (channel, callback) = (required(channel, "channel")?, required(callback, "callback")?);
        channel.0.set_callback(move |event| {
            // Makes the closure capture all of `data`, and not only its pointer field.
            let data = &data;
            // SAFETY: the header asks for a function that takes this pointer.
            unsafe { callback(data.pointer, event.into()) };
        })
    })
}
