//! What every function shares: argument checks, errors and the panic guard.

mod exclusive;
mod guard;
mod memory;
mod options;
mod timeout;

use std::ffi::CString;
use std::mem::MaybeUninit;

use ringport::{Code, Error, Result};

pub use self::exclusive::Exclusive;
pub use self::guard::{free, guard, guard_start, with_last_failure};
pub use self::memory::{Bytes, array, optional_text, text};
pub use self::options::{Options, options};
pub use self::timeout::{FOREVER, Nanoseconds, Wait, optional_duration};

/// The argument called `name`, unless it is NULL.
#[inline]
pub fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| invalid(name, "is NULL"))
}

/// Clears the output called `name`, and returns it to be filled in.
#[inline]
pub fn output<'a, T: Default>(
    place: Option<&'a mut MaybeUninit<T>>,
    name: &str,
) -> Result<&'a mut T> {
    Ok(required(place, name)?.write(T::default()))
}

/// An item of a list that C walks until it gets `NOT_FOUND`.
pub fn item<'a, T>(list: &'a [T], index: usize, noun: &str) -> Result<&'a T> {
    let missing = || format!("there is no {noun} at index {index}; the list has {}", list.len());
    list.get(index).ok_or_else(|| Error::new(Code::NotFound, missing()))
}

/// `text` for C, with any NUL in it spelt out.
pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// The error for an argument or an option that has a `fault`.
#[cold]
pub fn invalid(name: &str, fault: &str) -> Error {
    Error::new(Code::Invalid, format!("`{name}` {fault}"))
}
