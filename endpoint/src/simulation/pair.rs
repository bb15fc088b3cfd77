//! Both ends of one session, and the link between them.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringport_client::{Canceller, Client};
use ringport_common::sync::lock;
use ringport_wire::extension::Extensions;
use ringport_wire::frame::Shutdown;
use ringport_wire::handshake::Hello;
use ringport_wire::link::WaitFor;
use ringport_wire::{Code, clock};

use super::World;
use super::caller::Caller;
use super::handler::{Asleep, Handler};
use super::ledger::Ledger;
use super::link::{CLIENT, Link, SERVER};
use super::threads::BusyThreads;
use crate::Session;
use crate::harness::{HandlerThread, Next, Stepper};

pub(super) struct Pair {
    pub(super) id: u64,
    ledger: Ledger,
    link: Link,
    /// One turn in how many the event loop, the callers, the worker and the handlers take.
    paces: [usize; 4],

    client: Option<Client>,
    /// The event loop has been told that the session has ended.
    has_ended: bool,
    /// The client closed the link before the server did.
    has_hung_up: bool,
    callers: Vec<Caller>,
    /// The serial number and the canceller of a request whose caller is done.
    stale: Option<(usize, Canceller)>,

    stepper: Stepper,
    next: Next,
    worker: Arc<Asleep>,
    handlers: Vec<Handler>,
    threads: BusyThreads,
    /// Ticks of the standby for which a frame has waited for a lent reader.
    ticks_unread: u32,
    times_freed: Arc<AtomicU32>,
}

/// A service's value in the session, which is dropped when that is freed.
struct DropCounter(Arc<AtomicU32>);

impl Drop for DropCounter {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

impl Pair {
    pub(super) fn connect(world: &mut World) -> Self {
        let (link, [near, far]) = Link::new(&mut world.dice, &world.limits);
        let (worker, times_freed) = (Arc::<Asleep>::default(), Arc::default());
        let waker = Waker::from(Arc::clone(&worker));
        let mut hello = Hello::default();
        Extensions { refusals: world.dice.one_in(2), ..Extensions::default() }
            .add_to(&mut hello.extensions);
        let (mut stepper, welcome) = world.server.admit(hello, link.kind, near, waker).unwrap();
        stepper.socket = Some(link.sockets[SERVER].clone());
        Session(Arc::clone(&stepper.session)).state_or(|| DropCounter(Arc::clone(&times_freed)));
        let client = Client::over(link.kind, far, link.sockets[CLIENT].clone(), welcome).unwrap();
        client.event_fd().unwrap();
        Self {
            id: client.session_id(),
            ledger: Ledger::default(),
            link,
            paces: [1; 4],
            client: Some(client),
            has_ended: false,
            has_hung_up: false,
            callers: Vec::new(),
            stale: None,
            stepper,
            next: Next::Now,
            worker,
            handlers: Vec::new(),
            threads: BusyThreads::default(),
            ticks_unread: 0,
            times_freed,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !self.ledger.is_closing
    }

    pub(super) fn ask_for_visit(&mut self) {
        if matches!(self.next, Next::Visit(_)) {
            self.next = Next::Now;
        }
    }

    /// Perhaps starts a request, and perhaps does some harm.
    pub(super) fn disturb(&mut self, world: &mut World) {
        if world.dice.one_in(60) {
            self.paces = self.paces.map(|_| world.dice.pick([1, 1, 1, 3, 30]));
        }
        if let Some(client) = self.client.as_ref().filter(|_| world.dice.one_in(4)) {
            self.callers.extend(Caller::start(client, &mut self.ledger, world));
        }
        if let Some((serial, canceller)) = self.stale.take_if(|_| world.dice.one_in(10)) {
            self.ledger.histories[serial].is_cancelled = true;
            canceller.cancel();
        }
        if !world.dice.one_in(if self.is_open() { 250 } else { 100 }) {
            return;
        }
        match world.dice.below(6) {
            0..3 => return self.shut_down(Shutdown::Graceful, world),
            3 => return self.shut_down(Shutdown::Forceful, world),
            // Only the server's listener can end the real rings under a server that lives.
            4 if self.link.is_rings() => {
                self.stepper.session.stop_admitting(|| self.link.hang_up())
            }
            4 => self.link.lose(&mut world.dice),
            _ => (self.client, self.callers, self.stale) = Default::default(),
        }
        world.log(format_args!("session {} loses its link or its client", self.id));
        (self.ledger.is_closing, self.ledger.is_forced) = (true, true);
    }

    /// Has one side or the other start a shutdown.
    pub(super) fn shut_down(&mut self, mode: Shutdown, world: &mut World) {
        self.ledger.is_closing = true;
        self.ledger.is_forced |= mode == Shutdown::Forceful;
        let client = self.client.as_ref().filter(|_| world.dice.one_in(2));
        world.log(format_args!("session {} gets a {mode:?} shutdown from {client:?}", self.id));
        match client {
            Some(client) => client.start_shutdown(mode).unwrap(),
            None => self.stepper.shut_down(mode),
        }
    }

    /// Returns whether anybody had something to do.
    pub(super) fn round(&mut self, world: &mut World) -> bool {
        let ([event_loop, callers, worker, handlers], mut moved) = (self.paces, false);
        self.link.deliver();
        if world.dice.acts(event_loop) {
            moved |= self.turn_event_loop(world);
        }
        for caller in &mut self.callers {
            moved |= world.dice.acts(callers) && caller.step(&mut self.ledger, world);
            if self.has_ended {
                caller.unblock();
            }
        }
        if let Some(done) = self.callers.extract_if(.., |caller| caller.is_done()).last() {
            self.stale = Some((done.serial, done.canceller));
        }
        self.link.deliver();
        if world.dice.acts(worker) {
            for _ in 0..=world.dice.below(12) {
                moved |= self.turn_server(world);
            }
        }
        for handler in &mut self.handlers {
            moved |= world.dice.acts(handlers) && handler.step(&mut self.ledger, world);
        }
        self.handlers.retain(|handler| !handler.is_done());
        moved |= self.threads.step(&mut self.stepper, &self.ledger, world);
        if moved {
            self.observe(world);
        }
        moved
    }

    fn turn_event_loop(&mut self, world: &World) -> bool {
        let Some(client) = self.client.as_ref().filter(|_| !self.has_ended) else { return false };
        if !is_ready(client.event_fd().unwrap(), WaitFor::Readable) {
            return false;
        }
        if let Err(end) = client.process_events() {
            world.log(format_args!("the client of session {} ends in {end:?}", self.id));
            let has_reason = match end.code() {
                Code::SessionClosed => self.ledger.is_closing,
                code => code == Code::ConnectionLost && self.ledger.is_forced,
            };
            assert!(has_reason, "the client's session ended for no reason with {end:?}");
            self.has_ended = true;
        }
        self.callers.iter_mut().for_each(Caller::unblock);
        true
    }

    fn turn_server(&mut self, world: &mut World) -> bool {
        let (was_on_worker, has_reader) = (self.stepper.is_on_worker(), self.stepper.has_reader());
        match (was_on_worker, self.stepper.is_on_worker()) {
            (true, false) => world.reach("substitute"),
            (false, true) => world.reach("worker-again"),
            _ => {}
        }
        let (socket, is_woken) = (self.link.sockets[SERVER].as_fd(), !self.worker.0.load(Relaxed));
        let is_due = match self.next {
            Next::Now => true,
            Next::Sleep(wait_for) => is_woken || is_ready(socket, wait_for),
            Next::Reader => has_reader,
            Next::Waker => is_woken,
            Next::Visit(at) => {
                at.is_some_and(|at| at <= clock::now()) || is_ready(socket, WaitFor::Readable)
            }
            Next::Never => false,
        };
        if !is_due {
            return false;
        }
        if let Next::Sleep(_) = self.next {
            self.stepper.wake(is_ready(socket, WaitFor::Readable));
        }
        self.ticks_unread = 0;
        if !matches!(self.next, Next::Now | Next::Reader) {
            self.worker.0.store(true, Relaxed);
        }
        self.next = self.stepper.step(clock::now());
        if matches!(self.next, Next::Waker | Next::Never) {
            self.has_hung_up = is_ready(self.link.sockets[CLIENT].as_fd(), WaitFor::Nothing);
            self.link.hang_up();
        }
        let thread = self.stepper.take_started();
        if thread.is_some() && !self.stepper.is_on_worker() {
            world.reach("substitute-lends");
        }
        self.start_handler(thread, world);
        true
    }

    /// Plays the handlers that have just been called. The last of them keeps `thread`.
    pub(super) fn start_handler(&mut self, thread: Option<HandlerThread>, world: &mut World) {
        let (arrivals, before) = (std::mem::take(&mut *lock(&world.arrivals)), self.handlers.len());
        let start = |arrival| Handler::start(arrival, &mut self.ledger, world);
        self.handlers.extend(arrivals.into_iter().map(start));
        if let Some(thread) = thread {
            let serial = self.handlers[before..].last().map(|handler| handler.serial);
            self.threads.add(thread, serial, &mut self.stepper, world);
        }
    }

    pub(super) fn busy_threads(&self) -> usize {
        self.threads.len()
    }

    pub(super) fn deliver(&self) {
        self.link.deliver();
    }

    /// The standby has looked. By its second look, a thread must be on the way to a waiting frame.
    pub(super) fn note_tick(&mut self, world: &World) {
        let is_unread =
            self.next == Next::Reader && !self.stepper.has_reader() && self.link.has_frame(SERVER);
        self.ticks_unread = if is_unread { self.ticks_unread + 1 } else { 0 };
        assert!(self.ticks_unread < 2 || world.server.has_task(), "nobody takes over: {self:#?}");
    }

    /// Notes the states that have been reached, and checks what must always hold.
    fn observe(&self, world: &mut World) {
        let (info, Ledger { histories, is_forced, .. }) = (self.stepper.info(), &self.ledger);
        world.reach(match info.state.split_at(1) {
            ("p", count) if count != "1" => "pn",
            ("c", count) if count != "1" => "cn",
            _ => &info.state,
        });
        info.requests.iter().for_each(|request| world.reach(&request.state));
        if info.state == "idle" && info.requests.is_empty() && histories.iter().any(|it| it.has_run)
        {
            world.reach("finished");
        }
        if !self.stepper.session.outbox.has_room(None) {
            world.reach("congested");
        }
        if let Some(cause) = self.stepper.cause() {
            assert!(cause.code() == Code::ConnectionLost && *is_forced, "the server saw {cause:?}");
        }
        let times_freed = self.times_freed.load(Relaxed);
        assert_eq!(times_freed, u32::from(self.next == Next::Never), "times freed: {self:#?}");
        for (serial, history) in histories.iter().enumerate().filter(|_| times_freed > 0) {
            assert!(!history.has_run || history.answer.is_some(), "freed while {serial} runs");
            let is_unread = history.has_opened && !history.is_read && !history.is_overdue();
            assert!(!is_unread || *is_forced || self.has_hung_up, "freed while {serial} is unread");
        }
    }

    /// Without faults, only a subscription may still be running, and only in an open session. It
    /// may keep other requests waiting for their turn.
    pub(super) fn check_at_rest(&self) {
        let awaits_turn =
            |serial: usize| !self.ledger.histories[serial].has_run && self.threads.len() > 0;
        let (Ledger { histories, .. }, read) = (&self.ledger, self.stepper.info().traffic.requests);
        assert!(
            !self.is_open() || read == histories.len() as u64,
            "a request is unread: {self:#?}"
        );
        let is_cancelled = |handler: &Handler| histories[handler.serial].is_cancelled;
        assert!(!self.handlers.iter().any(is_cancelled), "a cancel is unread: {self:#?}");
        let is_worker_free = !self.threads.has_lent() && self.next != Next::Never;
        assert!(!is_worker_free || self.stepper.is_on_worker(), "a substitute stays: {self:#?}");
        let is_subscribed = |serial| self.handlers.iter().any(|handler| handler.serial == serial);
        let handlers = self.handlers.iter().all(Handler::is_subscription);
        let callers = self
            .callers
            .iter()
            .all(|caller| is_subscribed(caller.serial) || awaits_turn(caller.serial));
        assert!(handlers && callers, "a request has stalled: {self:#?}");
        assert!(self.is_open() || self.next == Next::Never, "a shutdown has stalled: {self:#?}");
        if self.handlers.is_empty() {
            assert!(self.stepper.info().requests.is_empty(), "a request is left: {self:#?}");
            assert!(!self.stepper.holds_memory(), "memory is still charged: {self:#?}");
        }
    }

    pub(super) fn check_vacant(self) {
        self.check_at_rest();
        assert!(self.handlers.is_empty() && self.stepper.info().state == "vacant", "{self:#?}");
        assert!(self.has_ended || self.client.is_none(), "the client was not told: {self:#?}");
        let session = Arc::downgrade(&self.stepper.session);
        drop(self);
        assert_eq!(session.strong_count(), 0, "a vacant session is still held");
    }
}

/// Whether `descriptor` is ready for `wait_for`, or has been shut down.
pub(super) fn is_ready(descriptor: BorrowedFd<'_>, wait_for: WaitFor) -> bool {
    let events = match wait_for {
        WaitFor::ReadableOrWritable => PollFlags::POLLIN | PollFlags::POLLOUT,
        WaitFor::Readable => PollFlags::POLLIN,
        WaitFor::Nothing | WaitFor::Waker => PollFlags::empty(),
    };
    poll(&mut [PollFd::new(descriptor, events)], PollTimeout::ZERO).unwrap() > 0
}

impl fmt::Debug for Pair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { next, has_ended, callers, handlers, link, .. } = self;
        writeln!(
            f,
            "{:?}\nnext: {next:?}, the client has ended: {has_ended}",
            self.stepper.info()
        )?;
        callers.iter().try_for_each(|caller| writeln!(f, "{caller:?}"))?;
        handlers.iter().try_for_each(|handler| writeln!(f, "{handler:?}"))?;
        write!(f, "{link:?}")
    }
}
