//! Threads and a clock around the machine.
//!
//! The machine has no thread of its own: whoever brings it an action or an outcome runs it, under
//! the one lock. A thread that finishes a job takes the next itself, so a chain makes no thread hop.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_ipc::threads::Threads;
use ringport_wire::{Code, Error, Result};
use smallvec::SmallVec;

use crate::data::{Buffer, Checksum, FullContent, Value};
use crate::disk::stream;
use crate::job::{Job, JobId, Outcome};
use crate::limits::MAX_JOBS;
use crate::machine::{Machine, Probe, Settings};
use crate::pins::Cancel;
use crate::run::{Memory, Runner};
use crate::status::Reason;
use crate::store::{Journal, StoredOutcome};

/// What the handles, watches and job threads of one graph share.
pub(crate) struct Core {
    pub(crate) state: Mutex<State>,
    pub(crate) runner: Runner,
    /// The journal, if there is one. The lock also keeps edits apart: each holds it from reading a
    /// cell until it has written the new value.
    pub(super) editing: Mutex<Option<Journal>>,
    /// Writes the graph as a graph file, while a mount keeps it that of one.
    pub(crate) exporter: Mutex<Option<Exporter>>,
    threads: Arc<Threads>,
    /// Tells the timer that the alarm has changed.
    alarm_changed: Condvar,
}

/// The machine, and all else that its lock guards.
pub(crate) struct State {
    pub(crate) machine: Machine,
    /// The waker to fire when each probe changes.
    watchers: HashMap<Probe, Waker>,
    /// Watched probes that are void. Their causes can change while they stay so.
    void_probes: HashSet<Probe>,
    /// The threads and futures that wait for the graph to settle, or to fall idle.
    pub(super) settle_waiters: Waiters,
    running: Vec<(JobId, Arc<Cancel>)>,
    /// When the next grace period ends.
    alarm: Option<Instant>,
    has_timer: bool,
}

pub(crate) type Exporter = Arc<dyn Fn(&Core) -> Result<String> + Send + Sync>;

type JobToRun = (Job, Arc<Cancel>);

thread_local! {
    static IS_JOB_THREAD: Cell<bool> = const { Cell::new(false) };
}

impl State {
    /// Has `waker` fired when `probe` changes.
    pub(super) fn register_waker(&mut self, probe: Probe, waker: &Waker, is_void: bool) {
        self.watchers.insert(probe, waker.clone());
        self.void_probes.extend(is_void.then_some(probe));
    }

    pub(super) fn release(&mut self, probe: Probe) {
        self.watchers.remove(&probe);
        self.void_probes.remove(&probe);
        self.machine.release(probe);
    }

    fn collect_wakers(&mut self, wakeups: &mut Wakeups) {
        let mut wake = |probe| {
            if let Some(waker) = self.watchers.remove(&probe) {
                wakeups.push(waker);
            }
        };
        while let Some(probe) = self.machine.poll_changed_probe() {
            wake(probe);
        }
        if self.machine.is_settled() {
            if self.machine.take_causes_stale() {
                self.void_probes.drain().for_each(wake);
            }
            wakeups.take(&mut self.settle_waiters);
        }
    }
}

impl Core {
    pub(super) fn new(settings: Settings, runner: Runner, journal: Option<Journal>) -> Arc<Self> {
        let (watchers, void_probes, settle_waiters, running) = Default::default();
        let machine = Machine::new(settings);
        let state = State {
            machine,
            watchers,
            void_probes,
            settle_waiters,
            running,
            alarm: None,
            has_timer: false,
        };
        // The machine bounds the jobs. The rest are the timer, a trim, and threads on their way out.
        let threads = Threads::new("ringport-graph", 2 * (2 * MAX_JOBS + settings.light_jobs + 2));
        let core = Arc::new(Self {
            state: state.into(),
            runner,
            editing: journal.into(),
            exporter: Mutex::default(),
            threads,
            alarm_changed: Condvar::new(),
        });
        let weak = Arc::downgrade(&core);
        core.runner.store.peers.on_resize(move || {
            if let Some(core) = weak.upgrade() {
                core.resize();
            }
        });
        core
    }

    /// Lets the machine start as many jobs as there are places for, here and on the peers.
    fn resize(self: &Arc<Self>) {
        self.act(|state| self.runner.jobs_with_peers().map(|jobs| state.machine.allow_jobs(jobs)));
    }

    /// Whether this thread runs jobs of some graph.
    pub(super) fn is_job_thread() -> bool {
        IS_JOB_THREAD.get()
    }

    /// Runs `action` under the lock, and then starts, cancels and wakes whatever the machine asks
    /// for.
    pub(crate) fn act<T>(self: &Arc<Self>, action: impl FnOnce(&mut State) -> T) -> T {
        let (outcome, jobs) = self.step(action);
        jobs.into_iter().for_each(|job| self.dispatch(job));
        outcome
    }

    /// The bytes of `content`, from memory or a store. Nothing is recomputed.
    pub(crate) fn load(&self, content: FullContent) -> Result<Value> {
        let buffer = self
            .buffer(&content.checksum)
            .or_else(|| Some(self.runner.store.load(&content.checksum)?.0));
        let lost = || {
            Error::new(Code::NotFound, format!("no store has the bytes of {}", content.checksum))
        };
        buffer.map(|buffer| Value::known(content, buffer)).ok_or_else(lost)
    }

    /// Writes the bytes of `checksum` into an empty file, and returns whether they were found.
    pub(crate) fn copy(&self, checksum: &Checksum, to: &File) -> io::Result<bool> {
        match self.buffer(checksum) {
            Some(buffer) => stream::write(&buffer, to).map(|()| true),
            None => self.runner.store.copy(checksum, to),
        }
    }

    /// Trims the folder if that is due. `fresh` is a result to keep that the machine has not been
    /// given yet.
    pub(crate) fn trim_if_due(&self, fresh: Option<FullContent>) {
        if let Some(folder) = self.runner.store.folder.as_ref().filter(|it| it.take_trim_request())
        {
            folder.trim(|| {
                let (mut values, keys) = lock(&self.state).machine.roots();
                values.extend(fresh);
                (values, keys)
            });
        }
    }

    /// As [`Self::act`], but it returns the new jobs for the caller to run.
    fn step<T>(
        self: &Arc<Self>,
        action: impl FnOnce(&mut State) -> T,
    ) -> (T, SmallVec<[JobToRun; 1]>) {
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
            self.threads.run(move || core.run_timer());
        }
        (outcome, jobs)
    }

    /// Tells the machine the time and notes when it next needs it. Returns whether the caller must
    /// start the timer thread.
    fn set_alarm(&self, state: &mut State) -> bool {
        let alarm =
            state.machine.needs_time().then(|| state.machine.tick(Instant::now())).flatten();
        if std::mem::replace(&mut state.alarm, alarm) != alarm && state.has_timer {
            self.alarm_changed.notify_one();
        }
        alarm.is_some() && !std::mem::replace(&mut state.has_timer, true)
    }

    /// The timer thread, which ends grace periods. It runs only while some job is in one.
    fn run_timer(self: Arc<Self>) {
        loop {
            let mut state = lock(&self.state);
            match state.alarm.map(|alarm| alarm.saturating_duration_since(Instant::now())) {
                None => return state.has_timer = false,
                Some(Duration::ZERO) => {
                    drop(state);
                    self.act(|_| ());
                }
                Some(left) => drop(
                    self.alarm_changed
                        .wait_timeout(state, left)
                        .unwrap_or_else(PoisonError::into_inner),
                ),
            }
        }
    }

    fn dispatch(self: &Arc<Self>, job: JobToRun) {
        let core = Arc::clone(self);
        self.threads.run(move || {
            let was_job_thread = IS_JOB_THREAD.replace(true);
            core.run_jobs(job);
            IS_JOB_THREAD.set(was_job_thread);
        });
    }

    /// Runs `first`, and then one of the jobs that each outcome starts, until there is none.
    fn run_jobs(self: &Arc<Self>, first: JobToRun) {
        let mut next = Some(first);
        while let Some((job, cancel)) = next {
            let (id, registrations) = (job.id, self.runner.workers.registrations());
            let outcome = self.runner.run(job, &cancel, &**self);
            self.trim_if_due(outcome.content());
            let ((), mut jobs) = self.step(|state| {
                state.running.retain(|running| running.0 != id);
                // The job may have failed for lack of a worker that has registered since. That
                // retried only the failures known by then, so this one is dropped and the job
                // reruns.
                let is_stale = matches!(&outcome, Outcome::Failed(it) if it.reason == Reason::Interrupted)
                    && registrations != self.runner.workers.registrations();
                state.machine.finish(id, if is_stale { Outcome::Nothing } else { outcome });
            });
            next = jobs.pop();
            jobs.into_iter().for_each(|job| self.dispatch(job));
        }
    }
}

impl Memory for Core {
    fn buffer(&self, checksum: &Checksum) -> Option<Buffer> {
        lock(&self.state).machine.buffer(checksum)
    }

    fn outcome(&self, key: &Checksum) -> Option<StoredOutcome> {
        Some(match lock(&self.state).machine.recall(key)? {
            (Ok(content), log) => StoredOutcome::Made { content, log, has_modes: true },
            (Err(fault), _) => StoredOutcome::Failed(fault),
        })
    }
}
