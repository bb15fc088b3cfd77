//! The threads that one session's handlers keep busy.

use super::World;
use super::ledger::Ledger;
use crate::harness::{HandlerThread, Stepper};

/// Each thread, and the serial number of the request that it blocks for.
#[derive(Debug, Default)]
pub(super) struct BusyThreads(Vec<(HandlerThread, usize)>);

impl BusyThreads {
    /// `thread` has been given the request `serial`, or one that was cancelled before its turn.
    pub(super) fn add(
        &mut self,
        thread: HandlerThread,
        serial: Option<usize>,
        stepper: &mut Stepper,
        world: &mut World,
    ) {
        world.reach(if thread.has_lent() { "lent" } else { "pooled" });
        let limit = world.limits.session_handlers;
        assert!(self.0.len() < limit, "more handlers than session_handlers: {self:#?}");
        let Some(serial) = serial.filter(|_| world.dice.one_in(2)) else {
            // It has left the request to a task.
            return stepper.finish(thread);
        };
        if thread.has_lent() && world.dice.one_in(4) {
            stepper.ask_for_relief();
        }
        self.0.push((thread, serial));
        if self.0.len() == limit {
            world.reach("at-limit");
        }
    }

    /// Lets handlers return that have answered. Returns whether any did.
    pub(super) fn step(
        &mut self,
        stepper: &mut Stepper,
        ledger: &Ledger,
        world: &mut World,
    ) -> bool {
        let mut moved = false;
        for (thread, serial) in std::mem::take(&mut self.0) {
            let has_answered = ledger.histories[serial].answer.is_some();
            if has_answered && world.dice.acts(5) {
                stepper.finish(thread);
                moved = true;
                continue;
            }
            if has_answered {
                world.reach("blocks-after-answer");
            }
            self.0.push((thread, serial));
        }
        moved
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn has_lent(&self) -> bool {
        self.0.iter().any(|(thread, _)| thread.has_lent())
    }
}
