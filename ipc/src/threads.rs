//! The thread pool: threads come when there is work, and go when there is none.
//!
//! A job may block for ever, so below the pool's limit none queues behind another: it gets a
//! thread, made if need be. The pool's users bound the queue behind that limit.
//!
//! Waking a thread costs more than most jobs do. So one thread at a time *searches* for work, and
//! wakes another only when it takes a job and leaves more behind.

use std::collections::VecDeque;
use std::os::unix::thread::JoinHandleExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io, mem};

use nix::sys::pthread::pthread_self;
use ringport_common::sync::lock;
use ringport_wire::Deadline;

use crate::host::{SignalMask, ThreadSettings};
use crate::wait::Spinner;

/// How long a thread stays without work.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

/// Work for [`Threads`].
pub trait Job: Send + 'static {
    /// Whether the job waits for one of the pool's busy threads when the system has no new one.
    const WAITS_FOR_BUSY_THREAD: bool;

    /// Does the work.
    fn run(self);

    /// Is called in place of [`Job::run`] when no thread can be had.
    fn run_without_thread(self, cause: &io::Error);
}

/// A job that always runs: on the thread that brings it, if there is no other.
pub type Closure = Box<dyn FnOnce() + Send>;

impl Job for Closure {
    const WAITS_FOR_BUSY_THREAD: bool = true;

    fn run(self) {
        self();
    }

    fn run_without_thread(self, _: &io::Error) {
        self();
    }
}

/// A pool of threads.
pub struct Threads<J = Closure> {
    name: &'static str,
    limit: usize,
    settings: ThreadSettings,
    /// Whether `state` has a job, for the searcher to spin on. It orders nothing.
    has_job: AtomicBool,
    state: Mutex<State<J>>,
}

/// Whenever there is a job, a thread is searching or about to be, unless no more can be had.
struct State<J> {
    jobs: VecDeque<J>,
    threads: usize,
    searching: usize,
    /// The idle threads. The last to go idle is the first to be woken, so that the others can time
    /// out and end.
    idle: Vec<Arc<Condvar>>,
    handles: Vec<JoinHandle<()>>,
    is_stopped: bool,
}

impl Threads {
    /// Runs `job` soon. If the system has no thread to give, and none is running, it runs here.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        self.submit(Box::new(job));
    }
}

impl<J: Job> Threads<J> {
    /// Up to `limit` threads called `name`, with the settings that this thread passes on.
    pub fn new(name: &'static str, limit: usize) -> Arc<Self> {
        Self::with_settings(name, limit, ThreadSettings::inherited())
    }

    /// Threads that run no slow code of users, and leave every signal to the host program.
    pub fn background(name: &'static str, limit: usize) -> Arc<Self> {
        Self::with_settings(name, limit, ThreadSettings::inherited().without_signals())
    }

    /// Up to `limit` threads called `name`.
    pub fn with_settings(name: &'static str, limit: usize, settings: ThreadSettings) -> Arc<Self> {
        let (jobs, idle, handles) = Default::default();
        let state = State { jobs, threads: 0, searching: 0, idle, handles, is_stopped: false };
        let (has_job, state) = (AtomicBool::new(false), Mutex::new(state));
        Arc::new(Self { name, limit, settings, has_job, state })
    }

    /// Has `job` run soon. No other job runs on this thread, even if the system has none to give.
    pub fn submit(self: &Arc<Self>, job: J) {
        let mut state = lock(&self.state);
        let idle_thread = match self.ensure_searcher(&mut state) {
            Ok(idle_thread) => idle_thread,
            Err(cause) => {
                drop(state);
                return job.run_without_thread(&cause);
            }
        };
        state.jobs.push_back(job);
        drop(state);
        // Set after the unlock, so that the searcher does not run into the lock.
        self.has_job.store(true, Relaxed);
        if let Some(idle_thread) = idle_thread {
            idle_thread.notify_one();
        }
    }

    /// Lets each thread end as soon as it has no job.
    pub fn stop(&self) {
        let mut state = lock(&self.state);
        state.is_stopped = true;
        state.idle.iter().for_each(|idle| idle.notify_one());
    }

    /// Stops the threads and waits for them. If the caller is one, it ends afterwards.
    pub fn join(&self) {
        self.stop();
        let handles = mem::take(&mut lock(&self.state).handles);
        for handle in handles.into_iter().filter(|handle| !is_this_thread(handle)) {
            let _ = handle.join();
        }
    }

    /// Makes sure that a thread will search for jobs, starting one if need be. If that is an idle
    /// thread, returns its condition variable for the caller to notify.
    fn ensure_searcher(self: &Arc<Self>, state: &mut State<J>) -> io::Result<Option<Arc<Condvar>>> {
        if state.searching > 0 {
            return Ok(None);
        }
        if let Some(idle) = state.idle.pop() {
            state.searching += 1;
            return Ok(Some(idle));
        }
        if state.threads == self.limit {
            return Ok(None);
        }
        let pool = Arc::clone(self);
        match self.settings.spawn(self.name, move || pool.work()) {
            Ok(handle) => {
                state.handles.push(handle);
                state.threads += 1;
                state.searching += 1;
                Ok(None)
            }
            Err(_) if J::WAITS_FOR_BUSY_THREAD && state.threads > 0 => Ok(None),
            Err(cause) => Err(cause),
        }
    }

    /// The main loop of a thread, which starts as a searcher.
    fn work(self: Arc<Self>) {
        let _mask = self.settings.unblock_signals();
        let (me, mut spinner) = (Arc::new(Condvar::new()), Spinner::default());
        let mut state = lock(&self.state);
        loop {
            if state.searching == 1 && state.jobs.is_empty() && !state.is_stopped {
                self.has_job.store(false, Relaxed);
                drop(state);
                spinner.spin(Deadline::Never, || self.has_job.load(Relaxed));
                state = lock(&self.state);
            }
            state.searching -= 1;
            let Some(job) = state.jobs.pop_front() else {
                let _asleep = SignalMask::for_sleep();
                let Some(relocked) = Self::sleep_until_needed(state, &me) else { return };
                state = relocked;
                spinner.woke();
                continue;
            };
            self.dispatch_remaining_jobs(state);
            let _ = catch_unwind(AssertUnwindSafe(|| job.run()));
            if self.has_job.load(Relaxed) {
                spinner.share_core();
            }
            state = lock(&self.state);
            state.searching += 1;
        }
    }

    fn dispatch_remaining_jobs(self: &Arc<Self>, mut state: MutexGuard<'_, State<J>>) {
        if state.jobs.is_empty() {
            return self.has_job.store(false, Relaxed);
        }
        match self.ensure_searcher(&mut state) {
            Ok(None) => {}
            Ok(Some(idle_thread)) => {
                drop(state);
                idle_thread.notify_one();
            }
            Err(cause) => {
                let jobs = mem::take(&mut state.jobs);
                drop(state);
                jobs.into_iter().for_each(|job| job.run_without_thread(&cause));
            }
        }
    }

    /// Sleeps until this thread is needed as a searcher. Returns `None` if the thread is to end.
    fn sleep_until_needed<'a>(
        mut state: MutexGuard<'a, State<J>>,
        me: &Arc<Condvar>,
    ) -> Option<MutexGuard<'a, State<J>>> {
        let place = |state: &State<J>| state.idle.iter().rposition(|idle| Arc::ptr_eq(idle, me));
        state.idle.push(Arc::clone(me));
        let is_idle = |state: &mut State<J>| !state.is_stopped && place(state).is_some();
        let waited = me.wait_timeout_while(state, IDLE_TIMEOUT, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let Some(place) = place(&state) else { return Some(state) };
        state.idle.remove(place);
        state.threads -= 1;
        // A thread's stack stays mapped for as long as its handle is kept.
        let is_stopped = state.is_stopped;
        state.handles.retain(|handle| is_stopped || !is_this_thread(handle));
        None
    }
}

impl<J> fmt::Debug for Threads<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Threads({}, at most {})", self.name, self.limit)
    }
}

/// `thread::current` would allocate a handle that a C program's leak checker reports.
fn is_this_thread(handle: &JoinHandle<()>) -> bool {
    // A `pthread_t` is a number with glibc, and a pointer with musl.
    handle.as_pthread_t() as usize == pthread_self() as usize
}
