//! A server without threads, for the simulation and the fuzz targets.
//!
//! It stands in for the loops of the worker, the pool, the standby and the listener, and for nothing
//! below them. Where those would sleep, [`Stepper::step`] returns what they would be waiting for.
//! A handler that may block counts as running until its [`HandlerThread`] is given back.

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Wake, Waker};
use std::time::Instant;

use crossbeam::queue::SegQueue;
use nix::sys::epoll::EpollTimeout;
use ringport_common::sync::lock;
use ringport_ipc::socket::Socket;
use ringport_wire::admin::SessionInfo;
use ringport_wire::extension::Extensions;
use ringport_wire::frame::Shutdown;
use ringport_wire::handshake::{Hello, Welcome};
use ringport_wire::link::{Halves, LinkKind, Receiver, WaitFor};
use ringport_wire::{Error, Result};

use crate::access::Identity;
use crate::lending::{Lender, Loan, ReadsLink};
use crate::listener::collector::{EndedSession, VisitOutcome};
use crate::mailbox::ListenerMessage;
use crate::parts::ServerParts;
use crate::pool::{Pool, Task};
use crate::reader::{Reader, Step};
use crate::registry::SessionRegistry;
use crate::service::Services;
use crate::session::Core;
use crate::{Peer, ServerBuilder};

/// A server that listens on nothing.
#[derive(Debug)]
pub struct Harness {
    pub(crate) parts: Arc<ServerParts>,
    last_id: u64,
    /// What waits for a thread of the pool.
    tasks: Arc<SegQueue<Task>>,
    is_timer_set: Arc<AtomicBool>,
}

/// A thread that is in a handler which may block.
#[derive(Debug)]
pub struct HandlerThread {
    /// The loan of the reader, and whether the thread is the worker. A thread of the pool has none.
    loan: Option<(Loan, bool)>,
}

/// One session of a [`Harness`].
#[derive(Debug)]
pub struct Stepper {
    pub(crate) session: Arc<Core>,
    parts: Arc<ServerParts>,
    phase: Phase,
    cause: Option<Error>,
    lender: Arc<Lender<LentReader>>,
    /// Where a substitute puts the reader, for the next step.
    taken_over: Arc<Mutex<Option<LentReader>>>,
    is_on_worker: bool,
    worker: Arc<RelievedWorker>,
    started: Option<HandlerThread>,
    /// The socket on which the client sends its wake-up bytes. Without it, the standby goes by its
    /// timer alone.
    pub socket: Option<Socket>,
}

#[derive(Debug)]
struct LentReader(Box<Reader>, Option<Socket>);

impl ReadsLink for LentReader {
    fn link(&mut self) -> &mut dyn Receiver {
        self.0.link()
    }

    fn socket(&self) -> Option<&Socket> {
        self.1.as_ref()
    }
}

/// Whether a worker that has been relieved is due to ask for the reader.
#[derive(Debug, Default)]
struct RelievedWorker(AtomicBool);

impl Wake for RelievedWorker {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[derive(Debug)]
enum Phase {
    Serving(Box<Reader>),
    /// The reader is lent, or on offer.
    Lent,
    /// The link has ended, and some handlers have not answered.
    Aborted(Box<Reader>),
    Collecting(EndedSession),
    Vacant,
}

/// When a session needs its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// At once.
    Now,
    /// When its waker fires or its socket is ready.
    Sleep(WaitFor),
    /// When [`Stepper::has_reader`].
    Reader,
    /// When its waker fires. Its socket is to be shut down.
    Waker,
    /// When its socket is ready, when [`Harness::take_visit`] names it, or at this time.
    Visit(Option<Instant>),
    /// Never: it is vacant. Its socket is to be shut down.
    Never,
}

impl Harness {
    /// A server with the services and settings of `builder`.
    pub fn new(builder: ServerBuilder) -> Result<Self> {
        let terms = builder.settings.limits.terms()?;
        let (tasks, is_timer_set) = <(Arc<SegQueue<Task>>, Arc<AtomicBool>)>::default();
        let (queue, timer) = (Arc::clone(&tasks), Arc::clone(&is_timer_set));
        let services = Services::new(builder.services)?;
        let pool = Pool::new(&builder.settings, services).diverted(move |task| queue.push(task));
        let parts = ServerParts::new(builder.settings, terms, pool, SessionRegistry::new(None))?;
        parts.standby.use_timer(move |_| timer.store(true, Relaxed));
        // The mailbox keeps messages only while it has a listener to wake.
        let waker =
            mio::Poll::new().and_then(|poll| mio::Waker::new(poll.registry(), mio::Token(0)));
        parts
            .mailbox
            .set_listener(Some(waker.map_err(|cause| Error::system("create a waker", cause))?));
        Ok(Self { parts, last_id: 0, tasks, is_timer_set })
    }

    /// Opens a session for `hello`, which is checked as if it came from the network.
    pub fn admit(
        &mut self,
        mut hello: Hello,
        link: LinkKind,
        (sender, receiver): Halves,
        worker: Waker,
    ) -> Result<(Stepper, Welcome)> {
        self.last_id += 1;
        let (parts, id) = (&self.parts, self.last_id);
        let peer = Peer::Network { address: (Ipv4Addr::LOCALHOST, 0).into(), certificate: None };
        let extensions = Extensions::take_from(&mut hello.extensions);
        let identity = Identity {
            extensions,
            ..parts.context.settings.access.check_hello(hello, peer, link)?
        };
        let session = parts.new_session(id, identity, sender, worker.clone());
        parts.registry.register(&session)?;
        let phase = Phase::Serving(Box::new(parts.new_reader(Arc::clone(&session), receiver)));
        let welcome = session.welcome(Vec::new());
        let taken_over = Arc::<Mutex<Option<_>>>::default();
        let theirs = Arc::clone(&taken_over);
        let lender = parts.new_lender(Arc::clone(&session), worker, move |_, reader| {
            *lock(&theirs) = Some(reader)
        });
        let (cause, worker, started, socket) = Default::default();
        let stepper = Stepper {
            session,
            parts: Arc::clone(parts),
            phase,
            cause,
            lender,
            taken_over,
            is_on_worker: true,
            worker,
            started,
            socket,
        };
        Ok((stepper, welcome))
    }

    /// Has the standby look, if its timer is set. Returns whether it was.
    pub fn tick(&self) -> bool {
        let is_due = self.is_timer_set.swap(false, Relaxed);
        if is_due {
            self.parts.standby.tick();
        }
        is_due
    }

    /// Has the standby poll the sockets that it listens to. Returns whether any had a byte.
    pub fn poll_sockets(&self) -> bool {
        self.parts.standby.wait(EpollTimeout::ZERO)
    }

    /// Whether anything waits for a thread of the pool.
    pub fn has_task(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Has a thread of the pool start the next task. If that is a handler, gives the id of its
    /// session and the thread. Without `has_thread`, a substitute finds that there is no thread.
    pub fn start_task(&self, has_thread: bool) -> Option<(u64, HandlerThread)> {
        match self.tasks.pop()? {
            Task::Handler(job, pool) => {
                let session = job.request.session.id();
                pool.services().run_timed(job);
                return Some((session, HandlerThread { loan: None }));
            }
            Task::Substitute(substitute) if has_thread => substitute.read(),
            Task::Substitute(substitute) => substitute.handle_no_thread(),
        }
        None
    }

    /// The id of a session that has asked the listener for a visit.
    pub fn take_visit(&self) -> Option<u64> {
        std::iter::from_fn(|| self.parts.mailbox.pop()).find_map(|message| match message {
            ListenerMessage::Visit(id) => Some(id),
            _ => None,
        })
    }
}

impl HandlerThread {
    /// Whether it is the session's worker or a substitute, rather than a thread of the pool.
    pub fn has_lent(&self) -> bool {
        self.loan.is_some()
    }
}

impl Stepper {
    /// Takes one turn of the worker's loop or, after that, one visit of the collector.
    pub fn step(&mut self, now: Instant) -> Next {
        let session = &*Arc::clone(&self.session);
        let (phase, next) = match std::mem::replace(&mut self.phase, Phase::Vacant) {
            Phase::Serving(reader) if session.has_shut_down() => {
                session.send_closed();
                self.lender.end();
                (Phase::Collecting(EndedSession::new(reader, None)), Next::Now)
            }
            Phase::Serving(reader) if self.lender.is_worker_waiting() => {
                self.lender.give_back(LentReader(reader, None));
                (Phase::Lent, Next::Reader)
            }
            Phase::Lent => (Phase::Lent, Next::Reader),
            Phase::Serving(mut reader) => match reader.step() {
                Ok(Step::Done) => (Phase::Serving(reader), Next::Now),
                Ok(Step::Run(job, permit)) => {
                    let loan =
                        self.lender.lend(LentReader(reader, self.socket.clone()), &job, permit);
                    self.lender.services.run(job);
                    self.started = Some(HandlerThread { loan: Some((loan, self.is_on_worker)) });
                    (Phase::Lent, Next::Reader)
                }
                Ok(Step::Empty) => match reader.link().arm(session.outbox.wants_room()) {
                    WaitFor::Nothing => (Phase::Serving(reader), Next::Now),
                    wait_for => (Phase::Serving(reader), Next::Sleep(wait_for)),
                },
                Err(cause) => {
                    reader.abort(&cause);
                    self.cause = Some(cause);
                    (Phase::Aborted(reader), Next::Waker)
                }
            },
            Phase::Aborted(reader) if session.has_shut_down() => {
                self.lender.end();
                (Phase::Collecting(EndedSession::new(reader, None)), Next::Now)
            }
            Phase::Aborted(reader) => (Phase::Aborted(reader), Next::Waker),
            Phase::Collecting(mut ended) => match ended.visit(now) {
                VisitOutcome::Again(at) => (Phase::Collecting(ended), Next::Visit(at)),
                VisitOutcome::Vacant => {
                    self.parts.registry.deregister(session.id);
                    (Phase::Vacant, Next::Never)
                }
            },
            Phase::Vacant => (Phase::Vacant, Next::Never),
        };
        self.phase = phase;
        next
    }

    /// The thread that the last step has left in a handler.
    pub fn take_started(&mut self) -> Option<HandlerThread> {
        self.started.take()
    }

    /// A handler of this session returns.
    pub fn finish(&mut self, thread: HandlerThread) {
        let Some((loan, is_worker)) = thread.loan else {
            return self.parts.pool.release(&self.session);
        };
        let looks = loan.looks();
        match self.lender.reclaim(loan) {
            Some(LentReader(mut reader, _)) => {
                reader.pace.ran(looks);
                self.resume(reader, is_worker);
            }
            None if is_worker => self.worker.wake_by_ref(),
            None => {}
        }
    }

    /// A handler that has lent the reader is about to wait for its session.
    pub fn ask_for_relief(&self) {
        self.session.relief.request_now();
    }

    /// Gives a substitute and a relieved worker their turns. Returns whether some thread reads.
    pub fn has_reader(&mut self) -> bool {
        let taken_over = lock(&self.taken_over).take();
        if let Some(LentReader(reader, _)) = taken_over {
            self.resume(reader, false);
        }
        if self.worker.0.swap(false, Relaxed)
            && let Poll::Ready(Some(LentReader(reader, _))) =
                self.lender.poll_return(&Arc::clone(&self.worker).into())
        {
            self.resume(reader, true);
        }
        !matches!(self.phase, Phase::Lent)
    }

    /// Whether the last thread to have the reader was the worker.
    pub fn is_on_worker(&self) -> bool {
        self.is_on_worker
    }

    fn resume(&mut self, reader: Box<Reader>, is_on_worker: bool) {
        assert!(matches!(self.phase, Phase::Lent), "two threads have the reader");
        (self.phase, self.is_on_worker) = (Phase::Serving(reader), is_on_worker);
    }

    /// Ends a [`Next::Sleep`]. `signalled` says whether the socket is readable.
    pub fn wake(&mut self, signalled: bool) {
        if let Phase::Serving(reader) = &mut self.phase {
            reader.link().disarm(signalled);
        }
    }

    /// Starts to end the session.
    pub fn shut_down(&self, mode: Shutdown) {
        self.session.shut_down(mode);
    }

    /// Why the worker gave the link up, if it did.
    pub fn cause(&self) -> Option<&Error> {
        self.cause.as_ref()
    }

    /// The states of the session and of its requests.
    pub fn info(&self) -> SessionInfo {
        self.session.info()
    }

    /// Whether anything is charged to the session's memory or waits in its outbox.
    pub fn holds_memory(&self) -> bool {
        self.session.charge(self.session.server.settings.limits.session_memory).is_err()
    }
}
