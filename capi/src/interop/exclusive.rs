//! What Rust's `&mut self` and `self` become in C.

use std::sync::{Mutex, MutexGuard, TryLockError};

use ringport::{Code, Error, Result};

use super::invalid;

/// A value that one thread uses at a time, and that a last operation consumes. C cannot be made to
/// keep to either rule, so breaking one is an error and not undefined behaviour.
pub struct Exclusive<T> {
    name: &'static str,
    value: Mutex<Option<T>>,
}

impl<T> Exclusive<T> {
    /// Errors call the value `name`.
    pub fn new(name: &'static str, value: T) -> Self {
        Self { name, value: Mutex::new(Some(value)) }
    }

    #[inline]
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        action(self.lock()?.as_mut().ok_or_else(|| self.finished())?)
    }

    #[inline]
    pub fn consume<R>(&self, action: impl FnOnce(T) -> Result<R>) -> Result<R> {
        let mut value = self.lock()?;
        action(value.take().ok_or_else(|| self.finished())?)
    }

    #[inline]
    fn lock(&self) -> Result<MutexGuard<'_, Option<T>>> {
        self.value.try_lock().map_err(|cause| match cause {
            TryLockError::WouldBlock => invalid(self.name, "is in use on another thread"),
            TryLockError::Poisoned(_) => {
                Error::new(Code::Unknown, format!("`{}` met a bug in libringport", self.name))
            }
        })
    }

    fn finished(&self) -> Error {
        invalid(self.name, "is finished, and can only be freed")
    }
}
