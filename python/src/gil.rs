//! Wrappers that control whether a value is dropped with the GIL or without it.
//!
//! PyO3 puts a Python reference that is dropped without the GIL on a global list, under a lock. If
//! another thread forks at that moment, the child waits for the lock for ever. So a [`DropWithGil`]
//! waits on a list of its thread's own, until that thread has the GIL again.

use std::any::Any;
use std::cell::RefCell;
use std::ops::Deref;

use pyo3::prelude::*;

thread_local! {
    /// What has been dropped during [`detach`]. Outside it, `None`.
    static DROPPED: RefCell<Option<Vec<Box<dyn Any>>>> = const { RefCell::new(None) };
}

/// A `T` that refers to Python objects. If it is dropped during [`detach`], the drop is put off
/// until the GIL is back.
pub(crate) struct DropWithGil<T: 'static>(Option<T>);

/// Runs `work` without the GIL.
pub(crate) fn detach<T: Send>(py: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
    // A thread that is ending may have lost its list, and still run a finalizer.
    let outer = DROPPED.try_with(|dropped| dropped.replace(Some(Vec::new())));
    let value = py.detach(work);
    drop(outer.map(|outer| DROPPED.replace(outer)));
    value
}

impl<T> DropWithGil<T> {
    pub(crate) fn new(item: T) -> Self {
        Self(Some(item))
    }
}

impl<T> Deref for DropWithGil<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the item is held until it is dropped")
    }
}

impl<T> Drop for DropWithGil<T> {
    fn drop(&mut self) {
        let _ = DROPPED.try_with(|dropped| {
            if let Some(dropped) = &mut *dropped.borrow_mut() {
                dropped.push(Box::new(self.0.take()));
            }
        });
    }
}

/// A field of a Python object whose drop may wait, and so releases the GIL meanwhile.
pub(crate) struct DropWithoutGil<T: Send>(Option<T>);

impl<T: Send> DropWithoutGil<T> {
    pub(crate) fn new(item: T) -> Self {
        Self(Some(item))
    }
}

impl<T: Send> Deref for DropWithoutGil<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the item is there until it is dropped")
    }
}

impl<T: Send> Drop for DropWithoutGil<T> {
    fn drop(&mut self) {
        let item = self.0.take();
        Python::try_attach(|py| py.detach(|| drop(item)));
    }
}
