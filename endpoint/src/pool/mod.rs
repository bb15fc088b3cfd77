//! The server's use of the thread pool: handlers within their limits, and substitutes.

mod stalls;
mod turns;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use ringport_common::sync::lock;
use ringport_ipc::threads::{self, Threads};
use ringport_wire::frame::RequestId;
use ringport_wire::{Code, Error};

pub(crate) use self::stalls::REVIEW_INTERVAL;
use self::turns::Turns;
use crate::context::ListenerRequests;
use crate::service::{Job, Services};
use crate::session::{Core, Role};
use crate::settings::Settings;

pub(crate) struct Pool {
    services: Arc<Services>,
    turns: Mutex<Turns<Job>>,
    /// Hands a task to a thread. The harness, which has no threads, queues the task instead.
    start: Box<dyn Fn(Task) + Send + Sync>,
    threads: Arc<Threads<Task>>,
}

/// What a thread of the pool is given to do.
pub(crate) enum Task {
    /// A job whose turn has come, and the pool whose limits count it.
    Handler(Job, Arc<Pool>),
    Substitute(Arc<dyn Substitute>),
}

/// The work of reading a session whose own thread is held up by a handler.
pub(crate) trait Substitute: Send + Sync {
    /// Takes the session's reader, if that is still on offer, and reads the link.
    fn read(self: Arc<Self>);
    /// Is called in place of `read` when the system has no thread to give.
    fn handle_no_thread(&self);
}

/// The right to run a handler on the thread that reads its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permit {
    /// The handler is the session's only one, which no limit holds back. It has to be
    /// [counted](Pool::count) before the session starts another.
    Uncounted,
    /// The handler counts towards the limits until it is [released](Pool::release).
    Counted,
}

impl Pool {
    pub(crate) fn new(settings: &Settings, services: Services) -> Self {
        let threads = Threads::with_settings("ringport-pool", usize::MAX, settings.threads);
        let theirs = Arc::clone(&threads);
        let start = Box::new(move |task| theirs.submit(task));
        let turns = Mutex::new(Turns::new(&settings.limits));
        Self { services: Arc::new(services), turns, start, threads }
    }

    /// The server's services. A session's own threads keep a clone, so that a call which stays on
    /// them finds its service without reading memory that the pool's threads write.
    pub(crate) fn services(&self) -> &Arc<Services> {
        &self.services
    }

    /// Has tasks go to `start` instead of to threads.
    #[cfg(any(test, feature = "harness"))]
    pub(crate) fn diverted(self, start: impl Fn(Task) + Send + Sync + 'static) -> Self {
        Self { start: Box::new(start), ..self }
    }

    /// Starts `job` on a thread of the pool, or keeps it until its turn comes.
    pub(crate) fn submit(self: &Arc<Self>, job: Job, listener: &dyn ListenerRequests) {
        let session = &job.request.session.0;
        session.counted_jobs.fetch_add(1, Relaxed);
        let mut turns = lock(&self.turns);
        let (had_waiting, due) = (turns.has_waiting(), turns.submit(session.id, job));
        drop(turns);
        match due {
            Some(job) => (self.start)(Task::Handler(job, Arc::clone(self))),
            None if had_waiting => {}
            None => listener.request_review(),
        }
    }

    /// Lets the reader of `session` run a handler itself, if the limits allow one now.
    #[inline]
    pub(crate) fn permit(&self, session: &Core) -> Option<Permit> {
        if session.counted_jobs.load(Relaxed) == 0 {
            return Some(Permit::Uncounted);
        }
        lock(&self.turns).try_start(session.id).then(|| {
            session.counted_jobs.fetch_add(1, Relaxed);
            Permit::Counted
        })
    }

    /// Counts a handler that runs with [`Permit::Uncounted`].
    pub(crate) fn count(&self, session: &Core) {
        session.counted_jobs.fetch_add(1, Relaxed);
        lock(&self.turns).count(session.id);
    }

    /// A counted handler has returned on a thread that will not run the next job, so that job
    /// goes to a thread of the pool.
    #[inline(never)]
    pub(crate) fn release(self: &Arc<Self>, session: &Core) {
        if let Some(next) = self.finish(session) {
            (self.start)(Task::Handler(next, Arc::clone(self)));
        }
    }

    /// A counted handler has returned. Gives the job that takes its place.
    fn finish(&self, session: &Core) -> Option<Job> {
        let next = lock(&self.turns).finish(session.id);
        session.counted_jobs.fetch_sub(1, Relaxed);
        next.map(|next| Job { has_waited: true, ..next })
    }

    /// Answers a cancelled request at once if it is still waiting for its turn.
    pub(crate) fn withdraw(&self, session: &Core, id: RequestId) {
        let job = lock(&self.turns).withdraw(session.id, |job| job.responder.id() == id);
        if let Some(job) = job {
            session.counted_jobs.fetch_sub(1, Relaxed);
            job.refuse(Error::cancelled());
        }
    }

    pub(crate) fn start_substitute(&self, substitute: Arc<dyn Substitute>) {
        (self.start)(Task::Substitute(substitute));
    }

    /// Lets idle threads end now.
    pub(crate) fn stop(&self) {
        self.threads.stop();
    }

    /// Does `work` with `first`, and then with each job that takes the place of the one before.
    fn for_each_in_turn(&self, first: Job, work: impl Fn(&Arc<Core>, Job)) {
        let mut next = Some(first);
        while let Some(job) = next {
            let session = Arc::clone(&job.request.session.0);
            work(&session, job);
            next = self.finish(&session);
        }
    }
}

impl threads::Job for Task {
    const WAITS_FOR_BUSY_THREAD: bool = false;

    fn run(self) {
        Role::Pool.set_current();
        match self {
            Self::Handler(job, pool) => pool.for_each_in_turn(job, |session, job| {
                session.become_origin();
                pool.services.run_timed(job);
            }),
            Self::Substitute(substitute) => substitute.read(),
        }
    }

    fn run_without_thread(self, cause: &io::Error) {
        match self {
            Self::Handler(job, pool) => pool.for_each_in_turn(job, |session, job| {
                if session.server.may_warn() {
                    tracing::warn!(session = session.id, %cause, "no thread for a request");
                }
                job.refuse(Error::new(Code::Busy, format!("the server has no thread: {cause}")));
            }),
            Self::Substitute(substitute) => substitute.handle_no_thread(),
        }
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Handler(job, _) => job.fmt(f),
            Self::Substitute(_) => f.write_str("Substitute"),
        }
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("turns", &self.turns).finish_non_exhaustive()
    }
}
