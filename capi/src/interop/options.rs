//! Option structs, which a program may know in an older or a newer form than this library does.

use std::ptr;

use ringport::Result;

use super::{array, invalid};

/// Bytes beyond which a `size` is taken for one that was never set.
const MAX_SIZE: usize = 4096;

/// A struct of options. New fields go at its end, and zero is always their default.
///
/// # Safety
///
/// It is `repr(C)`, starts with its size as a `usize`, and any bytes are a valid value. It has no
/// padding, where an old program would leave garbage for a later field to find.
pub unsafe trait Options: Default {}

/// The options at `given`, with defaults for what the program does not know of. A field that this
/// library does not know of must be zero: to ignore it might be to ignore a security setting.
///
/// # Safety
///
/// `given` is NULL, or points to as many bytes as its first field says.
#[inline]
pub unsafe fn options<T: Options>(given: *const T) -> Result<T> {
    let mut options = T::default();
    if given.is_null() {
        return Ok(options);
    }
    // SAFETY: every form of the struct starts with its size.
    let size = unsafe { given.cast::<usize>().read() };
    if !(1..=MAX_SIZE).contains(&size) || !size.is_multiple_of(align_of::<T>()) {
        return Err(invalid("options.size", &format!("is {size}; set it to `sizeof options`")));
    }
    // SAFETY: the caller's promise.
    let bytes = unsafe { array(given.cast::<u8>(), size, "options") }?;
    let (known, unknown) = bytes.split_at(size.min(size_of::<T>()));
    if unknown.iter().any(|&byte| byte != 0) {
        let fault =
            concat!("sets a field that is newer than libringport ", env!("CARGO_PKG_VERSION"));
        return Err(invalid("options", fault));
    }
    // SAFETY: `known` is no longer than a `T`, for which any bytes are valid.
    unsafe { ptr::copy_nonoverlapping(known.as_ptr(), (&raw mut options).cast(), known.len()) };
    Ok(options)
}
