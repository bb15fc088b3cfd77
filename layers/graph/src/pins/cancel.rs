//! Telling a running job that nobody needs it.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use ringport_common::sync::lock;

/// A job's cancel flag, with a hook that interrupts whatever the job is waiting for.
#[derive(Default)]
pub(crate) struct Cancel {
    /// Released before the hook runs, so a job that the hook has ended acquires it as set.
    is_set: AtomicBool,
    hook: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

/// Keeps a cancel hook in place. Once this is dropped, the hook is not running and never will.
pub(crate) struct HookGuard<'a>(&'a Cancel);

impl Cancel {
    pub(crate) fn set(&self) {
        self.is_set.store(true, Release);
        self.fire();
    }

    pub(crate) fn is_set(&self) -> bool {
        self.is_set.load(Acquire)
    }

    /// Has `hook` called on cancel, or at once if the job is cancelled already. The hook must not
    /// block.
    pub(crate) fn arm(&self, hook: impl FnOnce() + Send + 'static) -> HookGuard<'_> {
        *lock(&self.hook) = Some(Box::new(hook));
        if self.is_set() {
            self.fire();
        }
        HookGuard(self)
    }

    fn fire(&self) {
        let mut slot = lock(&self.hook);
        if let Some(hook) = slot.take() {
            hook();
        }
    }
}

impl Drop for HookGuard<'_> {
    fn drop(&mut self) {
        *lock(&self.0.hook) = None;
    }
}
