//! Telling a running job that nobody needs it.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use ringport_common::sync::lock;

#[derive(Default)]
pub(crate) struct Cancel {
    /// Released before the hook runs, so a job that the hook has ended acquires it as set.
    is_set: AtomicBool,
    hook: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

/// Once this is dropped, its hook is not running and never will.
pub(crate) struct Armed<'a>(&'a Cancel);

impl Cancel {
    pub(crate) fn set(&self) {
        self.is_set.store(true, Release);
        self.fire();
    }

    pub(crate) fn is_set(&self) -> bool {
        self.is_set.load(Acquire)
    }

    /// Has `hook` called on cancel, or now if that has come. It must not block.
    pub(crate) fn arm(&self, hook: impl FnOnce() + Send + 'static) -> Armed<'_> {
        *lock(&self.hook) = Some(Box::new(hook));
        if self.is_set() {
            self.fire();
        }
        Armed(self)
    }

    fn fire(&self) {
        let mut slot = lock(&self.hook);
        slot.take().into_iter().for_each(|hook| hook());
    }
}

impl Drop for Armed<'_> {
    fn drop(&mut self) {
        *lock(&self.0.hook) = None;
    }
}
