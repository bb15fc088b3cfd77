//! Threads and a clock around the machine.
//!
//! The machine has no thread of its own: whoever brings it an action or an outcome runs it, under
//! the one lock. A thread that finishes a job takes the next itself, so a chain makes no thread hop.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_ipc::threads::Threads;
use ringport_wire::{Code, Error, Result};
use smallvec::SmallVec;

use crate::data::{Content, Value};
use crate::job::{Job, JobId, Outcome};
use crate::limits::MAX_JOBS;
use crate::machine::{Machine, Probe, Settings};
use crate::pins::Cancel;
use crate::run::Runner;
use crate::status::Reason;
use crate::store::Journal;

pub(crate) struct Core {
    pub(crate) state: Mutex<State>,
    pub(crate) runner: Runner,
    /// Held from reading a cell to writing it back.
    pub(super) editing: Mutex<Option<Journal>>,
    threads: Arc<Threads>,
    /// Tells the timer that the alarm has changed.
    bell: Condvar,
}

pub(crate) struct State {
    pub(crate) machine: Machine,
    watchers: HashMap<Probe, Waker>,
    /// Watched probes that are void. Their causes can change while they stay so.
    doubtful: HashSet<Probe>,
    /// Those who wait for the graph to settle, or to fall idle.
    pub(super) settlers: Waiters,
    running: Vec<(JobId, Arc<Cancel>)>,
    /// When the next grace period ends.
    alarm: Option<Instant>,
    has_timer: bool,
}

type Started = (Job, Arc<Cancel>);

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

impl State {
    pub(super) fn watch(&mut self, probe: Probe, waker: &Waker, is_void: bool) {
        self.watchers.insert(probe, waker.clone());
        self.doubtful.extend(is_void.then_some(probe));
    }

    pub(super) fn release(&mut self, probe: Probe) {
        self.watchers.remove(&probe);
        self.doubtful.remove(&probe);
        self.machine.release(probe);
    }

    fn collect_wakers(&mut self, wakeups: &mut Wakeups) {
        let mut wake =
            |probe| self.watchers.remove(&probe).into_iter().for_each(|it| wakeups.push(it));
        while let Some(probe) = self.machine.poll_sighting() {
            wake(probe);
        }
        if self.machine.is_settled() {
            if self.machine.take_stir() {
                self.doubtful.drain().for_each(wake);
            }
            wakeups.take(&mut self.settlers);
        }
    }
}

impl Core {
    pub(super) fn new(settings: Settings, runner: Runner, journal: Option<Journal>) -> Arc<Self> {
        let (watchers, doubtful, settlers, running) = Default::default();
        let machine = Machine::new(settings);
        let state =
            State { machine, watchers, doubtful, settlers, running, alarm: None, has_timer: false };
        // The machine bounds the jobs. The rest are the timer, a trim, and threads on their way out.
        let threads = Threads::new("ringport-graph", 2 * (2 * MAX_JOBS + settings.chores + 2));
        let core = Arc::new(Self {
            state: state.into(),
            runner,
            editing: journal.into(),
            threads,
            bell: Condvar::new(),
        });
        let weak = Arc::downgrade(&core);
        core.runner.store.peers.on_resize(move || weak.upgrade().iter().for_each(Self::resize));
        core
    }

    /// Has as many jobs out as there are places for, here and on the peers.
    fn resize(self: &Arc<Self>) {
        self.act(|state| self.runner.jobs_with_peers().map(|jobs| state.machine.allow_jobs(jobs)));
    }

    /// Whether this thread runs jobs of some graph.
    pub(super) fn is_worker() -> bool {
        IS_WORKER.get()
    }

    /// Runs `action`, and sees to what comes of it.
    pub(crate) fn act<T>(self: &Arc<Self>, action: impl FnOnce(&mut State) -> T) -> T {
        let (outcome, jobs) = self.step(action);
        jobs.into_iter().for_each(|job| self.dispatch(job));
        outcome
    }

    /// The bytes of `content`, from memory or a store. Nothing is recomputed.
    pub(crate) fn load(&self, content: Content) -> Result<Value> {
        let in_memory = lock(&self.state).machine.buffer(&content.checksum);
        let buffer = in_memory.or_else(|| Some(self.runner.store.load(&content.checksum)?.0));
        let lost = || {
            Error::new(Code::NotFound, format!("no store has the bytes of {}", content.checksum))
        };
        buffer.map(|buffer| Value::known(content, buffer)).ok_or_else(lost)
    }

    /// `fresh` is a result that the machine has yet to hear of.
    pub(crate) fn trim_if_due(&self, fresh: Option<Content>) {
        if let Some(folder) = self.runner.store.folder.as_ref().filter(|it| it.take_turn_to_trim())
        {
            folder.trim(|| {
                let (mut values, keys) = lock(&self.state).machine.roots();
                values.extend(fresh);
                (values, keys)
            });
        }
    }

    fn step<T>(
        self: &Arc<Self>,
        action: impl FnOnce(&mut State) -> T,
    ) -> (T, SmallVec<[Started; 1]>) {
        let (mut wakeups, mut jobs) = (Wakeups::default(), SmallVec::new());
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        let outcome = action(state);
        while let Some(job) = state.machine.poll_job() {
            let cancel = Arc::<Cancel>::default();
            state.running.push((job.id, Arc::clone(&cancel)));
            jobs.push((job, cancel));
        }
        let needs_timer = self.set_alarm(state);
        while let Some(job) = state.machine.poll_cancel() {
            state.running.iter().filter(|it| it.0 == job).for_each(|(_, cancel)| cancel.set());
        }
        state.collect_wakers(&mut wakeups);
        drop(guard);
        if needs_timer {
            let core = Arc::clone(self);
            self.threads.run(move || core.keep_time());
        }
        (outcome, jobs)
    }

    /// Returns whether the caller must start the timer.
    fn set_alarm(&self, state: &mut State) -> bool {
        let alarm =
            state.machine.needs_time().then(|| state.machine.tick(Instant::now())).flatten();
        if std::mem::replace(&mut state.alarm, alarm) != alarm && state.has_timer {
            self.bell.notify_one();
        }
        alarm.is_some() && !std::mem::replace(&mut state.has_timer, true)
    }

    /// Runs only while some job is an orphan.
    fn keep_time(self: Arc<Self>) {
        loop {
            let mut state = lock(&self.state);
            match state.alarm.map(|alarm| alarm.saturating_duration_since(Instant::now())) {
                None => return state.has_timer = false,
                Some(Duration::ZERO) => {
                    drop(state);
                    self.act(|_| ());
                }
                Some(left) => drop(
                    self.bell.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner),
                ),
            }
        }
    }

    fn dispatch(self: &Arc<Self>, job: Started) {
        let core = Arc::clone(self);
        self.threads.run(move || {
            let was_worker = IS_WORKER.replace(true);
            core.work(job);
            IS_WORKER.set(was_worker);
        });
    }

    fn work(self: &Arc<Self>, first: Started) {
        let in_memory = |checksum: &_| lock(&self.state).machine.buffer(checksum);
        let mut next = Some(first);
        while let Some((job, cancel)) = next {
            let (id, arrivals) = (job.id, self.runner.workers.arrivals());
            let outcome = self.runner.run(job, &cancel, &in_memory);
            self.trim_if_due(outcome.content());
            let ((), mut jobs) = self.step(|state| {
                state.running.retain(|running| running.0 != id);
                // The worker that it lacked may have come since, and retried all but this.
                let is_stale = matches!(&outcome, Outcome::Failed(it) if it.reason == Reason::Interrupted)
                    && arrivals != self.runner.workers.arrivals();
                state.machine.finish(id, if is_stale { Outcome::Nothing } else { outcome });
            });
            next = jobs.pop();
            jobs.into_iter().for_each(|job| self.dispatch(job));
        }
    }
}
