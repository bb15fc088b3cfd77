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

/// The locks and atomics that `model` replaces with loom's.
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
use self::relay::{LoanReceipt, Relay, Taker};
pub(crate) use self::standby::Standby;
use self::standby::WatchedSession;
use crate::pool::{Permit, Pool, Substitute};
use crate::service::{Job, Services};
use crate::session::{Core, Relieve};

/// What a session's link is read with.
pub(crate) trait ReadsLink: Send + 'static {
    fn link(&mut self) -> &mut dyn Receiver;
    /// The socket on which the client sends its wake-up bytes, if the standby may listen to it.
    fn socket(&self) -> Option<&Socket>;
}

/// Relieve one session's `Reader`.
pub(crate) struct Lender<Reader> {
    pub(crate) session: Arc<Core>,
    pub(crate) services: Arc<Services>,
    pool: Arc<Pool>,
    standby: Arc<Standby>,
    relay: Relay<Reader, RunningHandler>,
    /// Interrupts the wait of whoever has the reader.
    alarm: Waker,
    read: SubstituteLoop<Reader>,
}

/// The loop that a substitute runs once it has taken the reader.
type SubstituteLoop<Reader> = Box<dyn Fn(&Arc<Lender<Reader>>, Reader) + Send + Sync>;

/// A handler that runs while the reader is lent.
#[derive(Clone, Copy, Debug)]
struct RunningHandler {
    service: u16,
    permit: Permit,
}

/// The right to take a lent reader back.
#[derive(Debug)]
#[must_use]
pub(crate) struct Loan {
    receipt: LoanReceipt,
    permit: Permit,
}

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
        let handler = RunningHandler { service: job.request.service, permit };
        let receipt = self.relay.lend(reader, handler, |reader, is_listened_to| {
            // No wake-up byte announces an idle timeout, so a session that has one must be watched.
            self.session.server.settings.idle_timeout.is_none()
                && reader.link().arm_for_frame()
                && (*is_listened_to || self.listen(reader, is_listened_to))
        });
        // A backlog that formed just before the loan asked for relief while nothing was lent.
        if receipt.needs_watch || (self.session.outbox.has_backlog() && self.relay.watch_if_lent())
        {
            self.watch();
        }
        Loan { receipt, permit }
    }

    /// Has the standby listen to the socket of a link that is armed. Returns whether it does.
    #[cold]
    fn listen(self: &Arc<Self>, reader: &mut Reader, is_listened_to: &mut bool) -> bool {
        // This empties the socket, whose old bytes the standby would take for new wake-ups.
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
    pub(crate) fn reclaim(&self, Loan { receipt, permit }: Loan) -> Option<Reader> {
        let mut reader = self.relay.reclaim(receipt);
        if let Some(reader) = reader.as_mut().filter(|_| receipt.is_armed) {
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
        self.notify(self.relay.give_back(reader));
    }

    /// Ends the lending, because the reader has gone to the collector.
    pub(crate) fn end(self: &Arc<Self>) {
        self.standby.stop_listening(self.session.id);
        self.notify(self.relay.end());
    }

    /// The handler's thread has been relieved. The handler counts towards the pool's limits from
    /// here on, and its service's next requests go to the pool.
    fn handle_relief(&self, RunningHandler { service, permit }: RunningHandler) {
        self.services[service].cost.note_relief();
        if permit == Permit::Uncounted {
            self.pool.count(&self.session);
        }
    }

    fn notify(self: &Arc<Self>, taker: Taker) {
        match taker {
            Taker::Nobody => {}
            Taker::Worker(worker) => worker.wake(),
            Taker::Substitute => self.pool.start_substitute(Arc::clone(self) as _),
        }
    }
}

impl Loan {
    /// How often the standby had looked at the session when the loan began.
    #[inline]
    pub(crate) fn looks(&self) -> u64 {
        self.receipt.looks
    }
}

impl<Reader: ReadsLink> WatchedSession for Lender<Reader> {
    fn look(self: Arc<Self>) -> bool {
        let taker = self
            .relay
            .look(self.session.relief.is_answering(), |handler| self.handle_relief(handler));
        taker.map(|taker| self.notify(taker)).is_some()
    }

    fn handle_wake_byte(self: Arc<Self>) {
        let (is_lent, needs_watch) = self.relay.handle_wake_byte();
        if needs_watch {
            self.watch();
        }
        // The kernel does not promise that a reader which sleeps gets the wake-up first.
        if !is_lent {
            self.alarm.wake_by_ref();
        }
    }
}

impl<Reader: ReadsLink> Relieve for Lender<Reader> {
    fn relieve_soon(self: Arc<Self>) {
        if self.relay.watch_if_lent() {
            self.watch();
        }
    }

    fn relieve_now(self: Arc<Self>) {
        // If there is no thread for a substitute, the standby tries again.
        Arc::clone(&self).relieve_soon();
        self.notify(self.relay.relieve(|handler| self.handle_relief(handler)));
    }
}

impl<Reader: ReadsLink> Substitute for Lender<Reader> {
    fn read(self: Arc<Self>) {
        if let Some(reader) = self.relay.take_offer() {
            (self.read)(&self, reader);
        }
    }

    fn handle_no_thread(&self) {
        self.relay.no_substitute();
    }
}

impl<Reader> fmt::Debug for Lender<Reader> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lender").field(&self.session.id).finish()
    }
}
