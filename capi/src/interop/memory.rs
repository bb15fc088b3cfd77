//! Strings, bytes and arrays that belong to C.

use std::ffi::{CStr, c_char, c_void};
use std::slice;

use ringport::Result;

use super::{invalid, required};

/// Bytes that belong to somebody else. As an input, `data` may be NULL if `len` is 0.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Bytes {
    data: *const c_void,
    len: usize,
}

impl Bytes {
    /// Lends `bytes` to C. Even if they are empty, `data` is not NULL.
    #[inline]
    pub fn lend(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr().cast(), len: bytes.len() }
    }

    /// # Safety
    ///
    /// The same as for [`array()`].
    #[inline]
    pub unsafe fn get(&self, name: &str) -> Result<&[u8]> {
        // SAFETY: the caller's promise.
        unsafe { array(self.data.cast(), self.len, name) }
    }

    /// The bytes of an option, or `None` if it was left zero.
    ///
    /// # Safety
    ///
    /// The same as for [`array()`].
    pub unsafe fn optional(&self, name: &str) -> Result<Option<&[u8]>> {
        // SAFETY: the caller's promise.
        let bytes = unsafe { self.get(name) }?;
        Ok((!self.data.is_null()).then_some(bytes))
    }
}

/// The bytes of a string, without its NUL and without a copy. NULL gives none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_text(text: *const c_char) -> Bytes {
    if text.is_null() {
        return Bytes::default();
    }
    // SAFETY: the header asks for a C string.
    Bytes::lend(unsafe { CStr::from_ptr(text) }.to_bytes())
}

/// # Safety
///
/// `start` is NULL, or points to `len` items that do not change during `'a`.
#[inline]
pub unsafe fn array<'a, T>(start: *const T, len: usize, name: &str) -> Result<&'a [T]> {
    if len == 0 {
        Ok(&[])
    } else if start.is_null() {
        Err(invalid(name, "is NULL, but its length is not 0"))
    } else if len > isize::MAX as usize / size_of::<T>() {
        Err(invalid(name, "has a length that is negative, or larger than any memory"))
    } else {
        // SAFETY: the caller's promise, and the checks above.
        Ok(unsafe { slice::from_raw_parts(start, len) })
    }
}

/// # Safety
///
/// `start` is NULL, or points to a C string that does not change during `'a`.
#[inline]
pub unsafe fn optional_text<'a>(start: *const c_char, name: &str) -> Result<Option<&'a str>> {
    if start.is_null() {
        return Ok(None);
    }
    // SAFETY: the caller's promise.
    let text = unsafe { CStr::from_ptr(start) };
    // Every call names its service, and this test is inlined where a full one is not.
    if text.to_bytes().is_ascii() {
        // SAFETY: ASCII is UTF-8.
        return Ok(Some(unsafe { str::from_utf8_unchecked(text.to_bytes()) }));
    }
    text.to_str().map(Some).map_err(|_| invalid(name, "is not UTF-8"))
}

/// # Safety
///
/// The same as for [`optional_text`].
#[inline]
pub unsafe fn text<'a>(start: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the caller's promise.
    required(unsafe { optional_text(start, name) }?, name)
}
