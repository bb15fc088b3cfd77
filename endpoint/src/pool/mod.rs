//! The threads that run pooled services.
//!
//! A handler may block for ever, so a job whose turn has come never queues behind one: it gets a
//! thread, made if need be. Threads that have had nothing to do for a while end.
//!
//! Waking a thread costs more than most handlers do. So one thread at a time *searches* for work,
//! and recruits another only when it takes a job and leaves more behind.

mod turns;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use crossbeam::queue::SegQueue;
use ringport_ipc::wait::Spinner;
use ringport_wire::frame::RequestId;
use ringport_wire::limits::Limits;
use ringport_wire::sync::lock;
use ringport_wire::{Code, Deadline, Error};

use self::turns::Turns;
use crate::service::Job;
use crate::session::Role;

/// How long a thread stays without work.
const RETIREMENT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Pool {
    /// Jobs that are owed a thread. It changes only under `crew`, and a searcher watches it.
    queue: SegQueue<Job>,
    crew: Mutex<Crew>,
}

/// Whenever the queue has a job, a thread is searching or about to be.
#[derive(Debug)]
struct Crew {
    turns: Turns<Job>,
    searching: usize,
    /// The last to go idle is the first to be recruited, so that the others can retire.
    idle: Vec<Arc<Condvar>>,
    is_stopped: bool,
}

impl Pool {
    pub(crate) fn new(limits: &Limits) -> Arc<Self> {
        let crew =
            Crew { turns: Turns::new(limits), searching: 0, idle: Vec::new(), is_stopped: false };
        Arc::new(Self { queue: SegQueue::new(), crew: Mutex::new(crew) })
    }

    pub(crate) fn submit(self: &Arc<Self>, job: Job) {
        let mut crew = lock(&self.crew);
        if let Some(job) = crew.turns.submit(job.request.session.id(), job) {
            self.queue.push(job);
            self.ensure_searcher(crew);
        }
    }

    /// Answers a cancelled request at once if it is still waiting for its turn.
    pub(crate) fn withdraw(&self, session: u64, id: RequestId) {
        let job = lock(&self.crew).turns.withdraw(session, |job| job.responder.id() == id);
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
            crew = lock(&self.crew);
            crew.searching -= 1;
            let Some(job) = self.queue.pop() else { return };
            self.finish(&mut crew, job.request.session.id());
            drop(crew);
            job.refuse(Error::new(Code::Busy, format!("the server has no thread: {cause}")));
            crew = lock(&self.crew);
        }
    }

    /// The life of a thread, which starts as a searcher.
    fn work(self: Arc<Self>) {
        Role::Pool.assume();
        let (me, mut spinner) = (Arc::new(Condvar::new()), Spinner::default());
        let mut crew = lock(&self.crew);
        loop {
            if crew.searching == 1 && self.queue.is_empty() {
                drop(crew);
                spinner.spin(Deadline::Never, || !self.queue.is_empty());
                crew = lock(&self.crew);
            }
            crew.searching -= 1;
            let Some(job) = self.queue.pop() else {
                let Some(recruited) = Self::rest(crew, &me) else { return };
                crew = recruited;
                spinner.woke();
                continue;
            };
            self.ensure_searcher(crew);
            let (session, hub) = (job.request.session.id(), Arc::clone(&job.request.session.0.hub));
            hub.services.run(job);
            drop(hub);
            crew = lock(&self.crew);
            crew.searching += 1;
            self.finish(&mut crew, session);
        }
    }

    fn finish(&self, crew: &mut Crew, session: u64) {
        if let Some(next) = crew.turns.finish(session) {
            self.queue.push(Job { has_waited: true, ..next });
        }
    }

    /// Sleeps until recruited, or returns `None` to retire.
    fn rest<'a>(mut crew: MutexGuard<'a, Crew>, me: &Arc<Condvar>) -> Option<MutexGuard<'a, Crew>> {
        let place = |crew: &Crew| crew.idle.iter().rposition(|idle| Arc::ptr_eq(idle, me));
        crew.idle.push(Arc::clone(me));
        let (mut crew, _) = me
            .wait_timeout_while(crew, RETIREMENT, |crew| !crew.is_stopped && place(crew).is_some())
            .unwrap_or_else(PoisonError::into_inner);
        place(&crew).map(|place| crew.idle.remove(place)).is_none().then_some(crew)
    }
}
