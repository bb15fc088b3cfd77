//! Running a handler that may block on the thread that reads its session.
//!
//! Going to another thread and back costs ten times a call. So the thread *lends* its reader to a
//! [`Relay`], runs the handler itself, and takes the reader back, with no system call. If the link
//! needs reading and the handler lasts, the [`Standby`] *relieves* the thread, and a *substitute*
//! from the pool reads the link until the worker is free again. A handler that waits for its own
//! session asks for that at once.

#[cfg(test)]
mod model;
mod pace;
mod relay;
mod standby;
mod watchlist;

/// What the model checker stands in for.
mod sync {
    pub(super) use std::sync::atomic::AtomicBool;
    pub(super) use std::sync::{Mutex, MutexGuard};
}

use std::fmt;
use std::sync::Arc;
use std::task::{Poll, Waker};

use ringport_ipc::socket::Socket;
use ringport_wire::link::{Receiver, WaitFor};

pub(crate) use self::pace::Pace;
use self::relay::{Call, Relay};
pub(crate) use self::standby::Standby;
use self::standby::Watched;
use crate::pool::{Permit, Pool, Substitute};
use crate::service::{Job, Services};
use crate::session::{Core, Lends};

/// What a session's link is read with.
pub(crate) trait ReadsLink: Send + 'static {
    fn link(&mut self) -> &mut dyn Receiver;
    /// The socket on which the link's peer rings, if the standby may listen to it.
    fn socket(&self) -> Option<&Socket>;
}

/// Lends one session's `Reader`.
pub(crate) struct Lender<Reader> {
    pub(crate) session: Arc<Core>,
    pub(crate) services: Arc<Services>,
    pool: Arc<Pool>,
    standby: Arc<Standby>,
    relay: Relay<Reader, Run>,
    /// Interrupts the wait of whoever has the reader.
    alarm: Waker,
    read: Read<Reader>,
}

/// What a substitute does.
type Read<Reader> = Box<dyn Fn(&Arc<Lender<Reader>>, Reader) + Send + Sync>;

/// A handler that runs while the reader is lent.
#[derive(Clone, Copy, Debug)]
struct Run {
    service: u16,
    permit: Permit,
}

/// The right to take a lent reader back.
#[derive(Debug)]
#[must_use]
pub(crate) struct Loan(relay::Loan, Permit);

impl<Reader: ReadsLink> Lender<Reader> {
    pub(crate) fn new(
        session: Arc<Core>,
        pool: Arc<Pool>,
        standby: Arc<Standby>,
        alarm: Waker,
        read: impl Fn(&Arc<Self>, Reader) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let (services, relay, read) = (Arc::clone(pool.services()), Relay::new(), Box::new(read));
        let lender = Arc::new(Self { session, services, pool, standby, relay, alarm, read });
        lender.session.relief.connect(Arc::downgrade(&lender) as _);
        lender
    }

    /// Gives the reader up while this thread runs `job`.
    #[inline]
    pub(crate) fn lend(self: &Arc<Self>, reader: Reader, job: &Job, permit: Permit) -> Loan {
        let run = Run { service: job.request.service, permit };
        let loan = self.relay.lend(reader, run, |reader, is_listened_to| {
            // No byte comes when a session has been idle for too long.
            self.session.server.settings.idle_timeout.is_none()
                && reader.link().arm_for_frame()
                && (*is_listened_to || self.listen(reader, is_listened_to))
        });
        // A backlog that formed just now has found no lent reader to ask for.
        if loan.needs_watch || (self.session.outbox.has_backlog() && self.relay.watch_if_lent()) {
            self.watch();
        }
        Loan(loan, permit)
    }

    /// Has the standby listen to the socket of a link that is armed. Returns whether it does.
    #[cold]
    fn listen(self: &Arc<Self>, reader: &mut Reader, is_listened_to: &mut bool) -> bool {
        // This empties the socket, whose old bytes the standby would take for a ring.
        reader.link().disarm(true);
        let id = self.session.id;
        let listen =
            |socket: &Socket| self.standby.listen(id, Arc::clone(socket), Arc::clone(self) as _);
        *is_listened_to =
            reader.link().arm(false) != WaitFor::Nothing && reader.socket().is_some_and(listen);
        if !*is_listened_to {
            reader.link().disarm(false);
        }
        *is_listened_to
    }

    fn watch(self: &Arc<Self>) {
        self.standby.watch(Arc::clone(self) as _);
    }

    /// The handler has returned. Gives the reader back, unless this thread has been relieved.
    #[inline]
    pub(crate) fn reclaim(&self, Loan(loan, permit): Loan) -> Option<Reader> {
        let mut reader = self.relay.reclaim(loan);
        if let Some(reader) = reader.as_mut().filter(|_| loan.is_armed) {
            reader.link().disarm(false);
        }
        if reader.is_none() || permit == Permit::Counted {
            self.pool.release(&self.session);
        }
        reader
    }

    /// For a worker that has been relieved: the reader, or `None` if the session has ended.
    pub(crate) fn poll_return(&self, waker: &Waker) -> Poll<Option<Reader>> {
        let reader = self.relay.poll_return(waker);
        if reader.is_pending() {
            self.alarm.wake_by_ref();
        }
        reader
    }

    /// Whether a substitute should [give the reader back](Self::give_back).
    #[inline]
    pub(crate) fn is_worker_waiting(&self) -> bool {
        self.relay.is_worker_waiting()
    }

    pub(crate) fn give_back(self: &Arc<Self>, reader: Reader) {
        self.call(self.relay.give_back(reader));
    }

    /// The reader has gone to the collector.
    pub(crate) fn end(self: &Arc<Self>) {
        self.standby.stop_listening(self.session.id);
        self.call(self.relay.end());
    }

    /// From here on the handler is like one of the pool's, and so will its service's next be.
    fn on_relief(&self, Run { service, permit }: Run) {
        self.services[service].cost.note_relief();
        if permit == Permit::Uncounted {
            self.pool.count(&self.session);
        }
    }

    fn call(self: &Arc<Self>, call: Call) {
        match call {
            Call::Nobody => {}
            Call::Worker(worker) => worker.wake(),
            Call::Substitute => self.pool.summon(Arc::clone(self) as _),
        }
    }
}

impl Loan {
    /// How often the standby had looked at the session when the loan began.
    #[inline]
    pub(crate) fn looks(&self) -> u64 {
        self.0.looks
    }
}

impl<Reader: ReadsLink> Watched for Lender<Reader> {
    fn look(self: Arc<Self>) -> bool {
        let call = self.relay.look(self.session.relief.is_answering(), |run| self.on_relief(run));
        call.map(|call| self.call(call)).is_some()
    }

    fn hear(self: Arc<Self>) {
        let (is_lent, needs_watch) = self.relay.hear();
        if needs_watch {
            self.watch();
        }
        // The kernel does not promise that a reader which sleeps gets the wake-up first.
        if !is_lent {
            self.alarm.wake_by_ref();
        }
    }
}

impl<Reader: ReadsLink> Lends for Lender<Reader> {
    fn relieve_soon(self: Arc<Self>) {
        if self.relay.watch_if_lent() {
            self.watch();
        }
    }

    fn relieve_now(self: Arc<Self>) {
        // If there is no thread for a substitute, the standby tries again.
        Arc::clone(&self).relieve_soon();
        self.call(self.relay.relieve(|run| self.on_relief(run)));
    }
}

impl<Reader: ReadsLink> Substitute for Lender<Reader> {
    fn read(self: Arc<Self>) {
        if let Some(reader) = self.relay.take_offer() {
            (self.read)(&self, reader);
        }
    }

    fn no_thread(&self) {
        self.relay.no_substitute();
    }
}

impl<Reader> fmt::Debug for Lender<Reader> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lender").field(&self.session.id).finish()
    }
}
