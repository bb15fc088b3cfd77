//! Turning errors and panics into a code and this thread's message.

use std::any::Any;
use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ringport::{Code, Error, Result};

use super::c_string;
use crate::code::{OK, Status};

thread_local! {
    /// The last failure and its text. The text is made only when somebody asks for it, since a
    /// polling loop fails all the time.
    static LAST_FAILURE: RefCell<Option<(Error, Option<CString>)>> = const { RefCell::new(None) };
}

/// Runs the body of an exported function.
#[inline]
pub fn guard(body: impl FnOnce() -> Result<()>) -> Status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => OK,
        Ok(Err(error)) => record_failure(error),
        Err(panic) => record_failure(error_from_panic(&*panic)),
    }
}

/// Like [`guard`], for a function that fails only before any request has been sent, so that its
/// errors are marked as not run.
#[inline]
pub fn guard_start(body: impl FnOnce() -> Result<()>) -> Status {
    guard(|| body().map_err(Error::not_run))
}

/// The body of every `_free` function.
#[inline]
pub fn free<T>(handle: Option<Box<T>>) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

#[cold]
fn record_failure(error: Error) -> Status {
    let code = error.code().number().into();
    // A thread that is exiting may have lost its storage, and then gets only the code.
    let _ = LAST_FAILURE.try_with(|last| last.replace(Some((error, None))));
    code
}

#[cold]
fn error_from_panic(panic: &(dyn Any + Send)) -> Error {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let cause = formatted.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
    Error::new(Code::Unknown, format!("a bug in libringport: {cause}"))
}

/// Why this thread's last failure happened, as one line that is safe to print, or "" if it has had
/// none. The text is valid until the thread's next failure.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_error_message() -> *const c_char {
    let message = LAST_FAILURE.try_with(|last| {
        let mut last = last.try_borrow_mut().ok()?;
        let (error, text) = last.as_mut()?;
        Some(text.get_or_insert_with(|| c_string(&error.to_string())).as_ptr())
    });
    message.ok().flatten().unwrap_or(c"".as_ptr())
}

/// 1 if the request of this thread's last failure may have reached its handler, and 0 if it is safe to
/// send again, whatever it does. Go by this and not by the code, since a handler can answer with any.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_error_may_have_run() -> u32 {
    with_last_failure(Error::may_have_run).unwrap_or(true).into()
}

/// What `look` finds in this thread's last failure, if it has had one.
pub fn with_last_failure<T>(look: impl FnOnce(&Error) -> T) -> Option<T> {
    LAST_FAILURE.try_with(|last| Some(look(&last.try_borrow().ok()?.as_ref()?.0))).ok().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::UNKNOWN;
    use crate::interop::{Exclusive, text};

    fn message() -> String {
        // SAFETY: the message is a C string, and is copied before the next failure.
        unsafe { text(ringport_error_message(), "message") }.unwrap().to_owned()
    }

    #[test]
    fn a_panic_becomes_a_code_and_spoils_only_its_handle() {
        let handle = Exclusive::new("call", 7);
        assert_eq!(guard(|| handle.with(|number| panic!("lost {number}"))), UNKNOWN);
        assert_eq!(message(), "a bug in libringport: lost 7");
        assert_eq!(guard(|| handle.with(|_| Ok(()))), UNKNOWN);
        assert_eq!(guard(|| Exclusive::new("call", 8).with(|_| Ok(()))), OK);
    }

    #[test]
    fn a_panic_while_freeing_stays_inside() {
        struct Faulty;
        impl Drop for Faulty {
            fn drop(&mut self) {
                panic!("in drop");
            }
        }
        free(Some(Box::new(Faulty)));
        assert_eq!(message(), "a bug in libringport: in drop");
    }
}
