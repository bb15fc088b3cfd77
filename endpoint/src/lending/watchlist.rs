//! The relays that the standby looks at. Its timer runs exactly while there are any.

use std::mem;
use std::sync::PoisonError;

use super::sync::{Mutex, MutexGuard};

#[derive(Debug)]
pub(super) struct Watchlist<Entry>(Mutex<State<Entry>>);

#[derive(Debug)]
struct State<Entry> {
    entries: Vec<Entry>,
    /// The timer is set, or its tick is under way.
    is_ticking: bool,
    is_closed: bool,
}

impl<Entry> Watchlist<Entry> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State { entries: Vec::new(), is_ticking: false, is_closed: false }))
    }

    fn lock(&self) -> MutexGuard<'_, State<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds `entry`. Returns whether the caller must set the timer.
    #[must_use]
    pub(super) fn add(&self, entry: Entry) -> bool {
        let state = &mut *self.lock();
        if state.is_closed {
            return false;
        }
        state.entries.push(entry);
        !mem::replace(&mut state.is_ticking, true)
    }

    /// The timer has fired. Keeps the entries for which `look` says so, and returns whether the
    /// caller must set the timer again.
    #[must_use]
    pub(super) fn tick(&self, look: impl FnMut(&Entry) -> bool) -> bool {
        let mut entries = mem::take(&mut self.lock().entries);
        entries.retain(look);
        let state = &mut *self.lock();
        entries.append(&mut state.entries);
        state.entries = entries;
        state.is_ticking = !state.entries.is_empty();
        state.is_ticking
    }

    /// Takes no more entries, and gives up those that it has.
    pub(super) fn close(&self) -> Vec<Entry> {
        let state = &mut *self.lock();
        state.is_closed = true;
        mem::take(&mut state.entries)
    }
}
