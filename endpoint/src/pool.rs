//! The threads that run pooled services.
//!
//! A handler may block for ever, so a job never queues behind another session's: it either gets
//! a thread, made if need be, or waits for one of its own session's handlers to return. Threads
//! that have had nothing to do for a while end.
//!
//! Waking a thread costs more than most handlers do. So one thread at a time *searches* for work,
//! and recruits another only when it takes a job and leaves more behind.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam::queue::SegQueue;
use ringport_ipc::wait::Spinner;
use ringport_wire::frame::RequestId;
use ringport_wire::limits::Limits;
use ringport_wire::sync::lock;
use ringport_wire::{Code, Deadline, Error};

use crate::service::Job;
use crate::session::{Core, Role};

/// How long a thread stays without work.
const RETIREMENT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Pool {
    /// Jobs that are owed a thread.
    queue: SegQueue<Job>,
    crew: Mutex<Crew>,
    /// Jobs that have or are owed a thread. It is only a count, and orders nothing.
    active: AtomicUsize,
    max_handlers: usize,
    session_handlers: usize,
}

/// Whenever the queue has a job, a thread is searching or about to be.
#[derive(Debug, Default)]
struct Crew {
    searching: usize,
    /// The last to go idle is the first to be recruited, so that the others can retire.
    idle: Vec<Arc<Condvar>>,
    is_stopped: bool,
}

/// One session's part of the pool.
#[derive(Debug, Default)]
pub(crate) struct Share {
    running: usize,
    waiting: VecDeque<Job>,
}

impl Pool {
    pub(crate) fn new(&Limits { max_handlers, session_handlers, .. }: &Limits) -> Arc<Self> {
        let (queue, crew, active) = Default::default();
        Arc::new(Self { queue, crew, active, max_handlers, session_handlers })
    }

    pub(crate) fn submit(self: &Arc<Self>, session: &Core, job: Job) {
        let mut share = lock(&session.share);
        let is_full = share.running >= self.session_handlers
            || self.active.load(Relaxed) >= self.max_handlers;
        if is_full && share.running > 0 {
            return share.waiting.push_back(job);
        }
        share.running += 1;
        drop(share);
        self.active.fetch_add(1, Relaxed);
        self.queue.push(job);
        self.ensure_searcher(lock(&self.crew));
    }

    /// Answers a cancelled request at once if it is still waiting for its turn.
    pub(crate) fn withdraw(&self, session: &Core, id: RequestId) {
        let mut share = lock(&session.share);
        let place = share.waiting.iter().position(|job| job.responder.id() == id);
        let job = place.and_then(|place| share.waiting.remove(place));
        drop(share);
        job.into_iter().for_each(|job| job.refuse(Error::cancelled()));
    }

    /// Lets idle threads end now.
    pub(crate) fn stop(&self) {
        let mut crew = lock(&self.crew);
        crew.is_stopped = true;
        crew.idle.iter().for_each(|idle| idle.notify_one());
    }

    fn ensure_searcher<'a>(self: &'a Arc<Self>, mut crew: MutexGuard<'a, Crew>) {
        while crew.searching == 0 && !self.queue.is_empty() {
            crew.searching += 1;
            let recruit = crew.idle.pop();
            drop(crew);
            if let Some(idle) = recruit {
                return idle.notify_one();
            }
            let (pool, thread) =
                (Arc::clone(self), thread::Builder::new().name("ringport-pool".into()));
            let Err(cause) = thread.spawn(move || pool.work()) else { return };
            if let Some(job) = self.queue.pop() {
                let error = Error::new(Code::Busy, format!("the server has no thread: {cause}"));
                self.take_turn(job, |job, _| job.refuse(error.clone()));
            }
            crew = lock(&self.crew);
            crew.searching -= 1;
        }
    }

    /// The life of a thread, which starts as a searcher.
    fn work(self: Arc<Self>) {
        Role::Pool.assume();
        let (me, mut spinner) = (Arc::new(Condvar::new()), Spinner::default());
        let mut is_only_searcher = true;
        loop {
            if is_only_searcher {
                spinner.spin(Deadline::Never, || !self.queue.is_empty());
            }
            let mut crew = lock(&self.crew);
            crew.searching -= 1;
            let Some(job) = self.queue.pop() else {
                if !Self::rest(crew, &me) {
                    return;
                }
                spinner.woke();
                is_only_searcher = false;
                continue;
            };
            self.ensure_searcher(crew);
            let hub = Arc::clone(&job.request.session.0.hub);
            self.take_turn(job, |job, has_waited| match has_waited {
                true => hub.services.run_late(job),
                false => hub.services.run(job),
            });
            let mut crew = lock(&self.crew);
            crew.searching += 1;
            is_only_searcher = crew.searching == 1;
        }
    }

    /// Sleeps until recruited, or returns `false` to retire.
    fn rest(mut crew: MutexGuard<'_, Crew>, me: &Arc<Condvar>) -> bool {
        let place = |crew: &Crew| crew.idle.iter().rposition(|idle| Arc::ptr_eq(idle, me));
        crew.idle.push(Arc::clone(me));
        let (mut crew, _) = me
            .wait_timeout_while(crew, RETIREMENT, |crew| !crew.is_stopped && place(crew).is_some())
            .unwrap_or_else(PoisonError::into_inner);
        place(&crew).map(|place| crew.idle.remove(place)).is_none()
    }

    /// Passes `job` to `run`, and then each job that its session has waiting.
    fn take_turn(&self, job: Job, run: impl Fn(Job, bool)) {
        let session = Arc::clone(&job.request.session.0);
        run(job, false);
        loop {
            let mut share = lock(&session.share);
            let Some(job) = share.waiting.pop_front() else {
                share.running -= 1;
                break;
            };
            drop(share);
            run(job, true);
        }
        self.active.fetch_sub(1, Relaxed);
    }
}
