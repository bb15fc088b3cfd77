//! Running callbacks.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use ringport_wire::{Code, Error};

use super::Trunk;
use crate::frame::Id;
use crate::machine::Next;
use crate::{Event, Item};

pub(crate) struct Callback {
    pub(crate) function: Box<dyn FnMut(Event) + Send>,
    pub(crate) is_inline: bool,
}

thread_local! {
    static IS_INLINE: Cell<bool> = const { Cell::new(false) };
    static IS_IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is in an inline callback or holds a sink's lock, and so must not wait.
pub(super) fn is_inline() -> bool {
    IS_INLINE.get()
}

/// Runs `work` with this thread marked as one that must not wait.
pub(super) fn without_waiting<T>(work: impl FnOnce() -> T) -> T {
    let was_inline = IS_INLINE.replace(true);
    let outcome = work();
    IS_INLINE.set(was_inline);
    outcome
}

impl Trunk {
    pub(super) fn dispatch(self: &Arc<Self>, id: Id, callback: Callback) {
        if callback.is_inline && !is_inline() {
            return without_waiting(|| self.run(id, callback));
        }
        let trunk = Arc::clone(self);
        self.threads.run(move || trunk.run(id, callback));
    }

    /// Whether this thread may wait for a callback to return. A callback may not, since two could
    /// wait for each other.
    pub(crate) fn may_await_callback(&self) -> bool {
        !IS_IN_CALLBACK.get() && !self.is_reading_thread()
    }

    fn run(self: &Arc<Self>, id: Id, callback: Callback) {
        let outer = IS_IN_CALLBACK.replace(true);
        if self.feed_callback(id, callback) {
            self.update_and_interrupt(|state, wakeups| state.machine.finish_callback(id, wakeups));
        }
        IS_IN_CALLBACK.set(outer);
    }

    /// Gives `callback` every event that is ready. Returns whether it has been called for the last
    /// time.
    fn feed_callback(self: &Arc<Self>, id: Id, mut callback: Callback) -> bool {
        loop {
            match self
                .update(|state, wakeups| state.machine.next_for_callback(id, callback, wakeups))
            {
                Next::Idle => return false,
                Next::End(outcome, Callback { mut function, .. }) => {
                    let _ = catch_unwind(AssertUnwindSafe(move || function(Event::End(outcome))));
                    return true;
                }
                Next::Item(queued, running) => {
                    callback = running;
                    let item = Event::Item(Item::new(self, queued));
                    if catch_unwind(AssertUnwindSafe(|| (callback.function)(item))).is_err() {
                        self.update_and_interrupt(|state, wakeups| {
                            let error =
                                Error::new(Code::Unknown, "the channel's callback panicked");
                            state.machine.close(id, Some(error), wakeups);
                            state.machine.retire_callback(id, wakeups);
                        });
                        return true;
                    }
                }
            }
        }
    }
}
