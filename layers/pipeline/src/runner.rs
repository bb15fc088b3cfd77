//! Carries out the machine's effects.
//!
//! One thread at a time has the stages. A thread that changes the machine takes them out of the
//! state if they are there, and runs effects outside the lock until none is due. If they are not
//! there, it leaves its effects to the thread that has them. So a stage that finishes inside its
//! call causes no recursion.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, MutexGuard};

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_wire::Result;
use ringport_wire::hook::Direction::{Incoming, Outgoing};

use super::machine::{Effect, Machine, WorkId};
use super::stage::{Done, Stage, panicked};

pub(super) struct Runner<M>(Mutex<State<M>>);

pub(super) struct State<M> {
    pub(super) machine: Machine<M>,
    /// `None` while a thread runs effects. An element is `None` once its stage has been closed.
    stages: Option<Vec<Option<Box<dyn Stage<M>>>>>,
    /// Those who wait for room, by direction.
    pub(super) senders: [Waiters; 2],
    /// Those who wait for a message to come out, by direction.
    pub(super) receivers: [Waiters; 2],
    pub(super) drain_waiters: Waiters,
    pub(super) is_drained: bool,
    /// How closing the stages went.
    pub(super) close_outcome: Result<()>,
}

impl<M: 'static> Runner<M> {
    pub(super) fn new(stages: Vec<(String, Box<dyn Stage<M>>)>, capacity: usize) -> Arc<Self> {
        let (names, stages) = stages.into_iter().map(|(name, stage)| (name, Some(stage))).unzip();
        let (senders, receivers, drain_waiters) = Default::default();
        Arc::new(Self(Mutex::new(State {
            machine: Machine::new(names, capacity),
            stages: Some(stages),
            senders,
            receivers,
            drain_waiters,
            is_drained: false,
            close_outcome: Ok(()),
        })))
    }

    pub(super) fn finish(self: &Arc<Self>, work_id: WorkId, outcome: Result<M>) {
        self.update(|state| state.machine.finish(work_id, outcome));
    }

    /// Runs `change`, and then whatever that has made due.
    pub(super) fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State<M>) -> T) -> T {
        let mut wakeups = Wakeups::default();
        let mut state = lock(&self.0);
        let outcome = change(&mut state);
        if let Some(mut stages) = state.stages.take() {
            while let Some(effect) = state.machine.next_effect() {
                state.wake(&mut wakeups);
                drop(state);
                drop(std::mem::take(&mut wakeups));
                state = self.carry_out(effect, &mut stages);
            }
            state.stages = Some(stages);
        }
        state.wake(&mut wakeups);
        outcome
    }

    /// Carries out `effect` without the lock, and then takes the lock and returns it.
    fn carry_out(
        self: &Arc<Self>,
        effect: Effect<M>,
        stages: &mut [Option<Box<dyn Stage<M>>>],
    ) -> MutexGuard<'_, State<M>> {
        match effect {
            Effect::Process(work_id, message) => {
                let done = Done::new(self, work_id);
                let has_panicked =
                    panics(|| match (&mut stages[work_id.stage], work_id.direction) {
                        (Some(stage), Outgoing) => stage.outgoing(message, done),
                        (Some(stage), Incoming) => stage.incoming(message, done),
                        (None, _) => unreachable!("a closed stage is handed nothing"),
                    });
                let mut state = lock(&self.0);
                if has_panicked {
                    // The stage may have finished `done` before that, or put it somewhere.
                    state.machine.fail(work_id, panicked());
                }
                state
            }
            Effect::Close(index) => {
                let mut stage = stages[index].take();
                let in_close = stage.as_mut().is_some_and(|stage| panics(|| stage.close()));
                let in_drop = panics(|| drop(stage));
                let mut state = lock(&self.0);
                if (in_close || in_drop) && state.close_outcome.is_ok() {
                    let context = format!("stage `{}` failed to close", state.machine.name(index));
                    state.close_outcome = Err(panicked().context(context));
                }
                state
            }
            Effect::Drained => {
                let mut state = lock(&self.0);
                state.is_drained = true;
                state
            }
        }
    }
}

impl<M> State<M> {
    /// Wakes those whose wait is over.
    fn wake(&mut self, wakeups: &mut Wakeups) {
        for direction in [Outgoing, Incoming] {
            let senders = &mut self.senders[direction as usize];
            if !senders.is_empty() && self.machine.admission(direction).is_some() {
                wakeups.take(senders);
            }
            if self.machine.has_outcome(direction) {
                wakeups.take(&mut self.receivers[direction as usize]);
            }
        }
        if self.is_drained {
            wakeups.take(&mut self.drain_waiters);
        }
    }
}

fn panics(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}
