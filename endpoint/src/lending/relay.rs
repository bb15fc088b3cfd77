//! Where a session's reader is kept while its thread runs a handler, and how it changes hands.
//!
//! ```text
//!         lend             relieve              take_offer, poll_return
//! held ---------> lent -------------> offered --------------------------> held
//!      <---------                             <--------------------------
//!        reclaim                                       give_back
//! ```
//!
//! The relay guarantees that one thread at a time has the reader, that a lent reader is watched
//! unless the standby is sure to hear of its next frame, and that the worker gets the reader back
//! or learns that the session has ended. It starts no thread and reads no clock: its callers do
//! what its return values ask.
//!
//! A *look* is the standby's check of a watched relay, which comes once in each of its ticks.

use std::mem;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use super::sync::{AtomicBool, Mutex, MutexGuard};

/// Looks for which a busy session is watched before its bell is tried again.
const LONG_WATCH_LOOKS: u64 = 32;
/// Looks for which a handler that is sending its answer is not relieved: a few time slices of a
/// busy machine.
const MAX_LOOKS_WHILE_ANSWERING: u32 = 32;
/// Loans without a watch after which relying on the bell has paid off. The watch that follows so
/// many ends as soon as the reader is back, instead of lasting for [`LONG_WATCH_LOOKS`] looks.
const LOANS_BEFORE_SHORT_WATCH: u64 = 500;

#[derive(Debug)]
pub(super) struct Relay<Reader, Handler> {
    state: Mutex<State<Reader, Handler>>,
    /// Whether `State::worker` is set, for a substitute to check between frames. It orders
    /// nothing: the worker fires the reader's alarm after it has set this.
    is_worker_waiting: AtomicBool,
}

#[derive(Debug)]
struct State<Reader, Handler> {
    /// The reader, while it is lent or offered.
    reader: Option<Reader>,
    /// The handler for which the reader is lent. If there is none, a reader that is here is offered.
    handler: Option<Handler>,
    /// The number of the latest loan.
    loans: u64,
    /// The value of `loans` at the last look, or when the watch began.
    loans_at_look: u64,
    /// Looks in a row that have found the same loan.
    looks_at_same_loan: u32,
    /// How often the standby has looked at the relay.
    looks: u64,
    /// The look at which the watch may end, if the relay is on the standby's list.
    watched_until: Option<u64>,
    /// The standby will hear of the next byte on the session's socket.
    is_listened_to: bool,
    /// The worker or a substitute has been called to take the offered reader.
    has_taker: bool,
    /// The worker, if it waits to get the reader back.
    worker: Option<Waker>,
    has_ended: bool,
}

/// The receipt for a reader that has been lent.
#[derive(Clone, Copy, Debug)]
pub(super) struct LoanReceipt {
    number: u64,
    /// The `arm` that was given to [`Relay::lend`] has succeeded, so the link must be disarmed.
    pub(super) is_armed: bool,
    /// The lender must put the relay on the standby's list.
    pub(super) needs_watch: bool,
    /// How often the standby has looked at the relay.
    pub(super) looks: u64,
}

/// The thread that the caller must wake or start, to take a reader that is on offer.
#[derive(Debug)]
#[must_use]
pub(super) enum Taker {
    Nobody,
    Worker(Waker),
    /// A thread that calls [`Relay::take_offer`], or else [`Relay::no_substitute`].
    Substitute,
}

impl<Reader, Handler> Relay<Reader, Handler> {
    pub(super) fn new() -> Self {
        let state = State {
            reader: None,
            handler: None,
            loans: 0,
            loans_at_look: 0,
            looks_at_same_loan: 0,
            looks: 0,
            watched_until: None,
            is_listened_to: false,
            has_taker: false,
            worker: None,
            has_ended: false,
        };
        Self { state: Mutex::new(state), is_worker_waiting: AtomicBool::new(false) }
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, State<Reader, Handler>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Leaves the reader here for the length of `handler`.
    ///
    /// Unless the relay is watched, `arm` is to make sure that the standby hears of the next frame,
    /// and returns whether it has. It keeps note of whether the standby listens to the socket.
    #[inline]
    pub(super) fn lend(
        &self,
        mut reader: Reader,
        handler: Handler,
        arm: impl FnOnce(&mut Reader, &mut bool) -> bool,
    ) -> LoanReceipt {
        let state = &mut *self.lock();
        state.loans += 1;
        let is_armed = state.watched_until.is_none() && arm(&mut reader, &mut state.is_listened_to);
        (state.reader, state.handler) = (Some(reader), Some(handler));
        let needs_watch = !is_armed && state.begin_watch();
        LoanReceipt { number: state.loans, is_armed, needs_watch, looks: state.looks }
    }

    /// The standby has heard a byte, and listens no more. Returns whether the reader is lent, and
    /// whether the relay must be put on the standby's list.
    ///
    /// The relay is watched even if the loan is over, since further wake-up bytes are likely to
    /// cost more than ticks.
    pub(super) fn handle_wake_byte(&self) -> (bool, bool) {
        let state = &mut *self.lock();
        state.is_listened_to = false;
        (state.handler.is_some(), state.begin_watch())
    }

    /// Starts a watch if the reader is lent, because there is work for it. Returns
    /// whether the relay must be put on the standby's list.
    #[must_use]
    pub(super) fn watch_if_lent(&self) -> bool {
        let state = &mut *self.lock();
        state.handler.is_some() && state.begin_watch()
    }

    /// Takes the reader back, unless the lender has been relieved.
    #[inline]
    pub(super) fn reclaim(&self, receipt: LoanReceipt) -> Option<Reader> {
        let state = &mut *self.lock();
        state.handler.take_if(|_| state.loans == receipt.number).and_then(|_| state.reader.take())
    }

    /// Offers a reader that is lent. `on_relief` runs before anybody can learn of that.
    pub(super) fn relieve(&self, on_relief: impl FnOnce(Handler)) -> Taker {
        let state = &mut *self.lock();
        if let Some(handler) = state.handler.take() {
            on_relief(handler);
        }
        self.choose_taker(state)
    }

    /// The standby's look, which relieves a loan that it has seen before. A handler that
    /// `is_answering` gets [`MAX_LOOKS_WHILE_ANSWERING`] looks. Gives `None` if the relay is to
    /// come off the list.
    pub(super) fn look(
        &self,
        is_answering: bool,
        on_relief: impl FnOnce(Handler),
    ) -> Option<Taker> {
        let state = &mut *self.lock();
        state.looks += 1;
        let is_unchanged = mem::replace(&mut state.loans_at_look, state.loans) == state.loans;
        state.looks_at_same_loan = match (&state.handler, is_unchanged) {
            (None, _) => 0,
            (Some(_), false) => 1,
            (Some(_), true) => state.looks_at_same_loan + 1,
        };
        let allowed = if is_answering { MAX_LOOKS_WHILE_ANSWERING } else { 1 };
        if let Some(handler) = state.handler.take_if(|_| state.looks_at_same_loan > allowed) {
            on_relief(handler);
        }
        let (looks, is_needed) = (state.looks, state.reader.is_some());
        let is_worthwhile = |until: &u64| !is_unchanged && looks < *until;
        state.watched_until = state.watched_until.filter(|until| is_needed || is_worthwhile(until));
        state.watched_until.map(|_| self.choose_taker(state))
    }

    /// Picks the thread that is to take an offered reader, unless one has been called already.
    fn choose_taker(&self, state: &mut State<Reader, Handler>) -> Taker {
        if state.reader.is_none()
            || state.handler.is_some()
            || mem::replace(&mut state.has_taker, true)
        {
            return Taker::Nobody;
        }
        self.take_worker(state).map_or(Taker::Substitute, Taker::Worker)
    }

    fn take_worker(&self, state: &mut State<Reader, Handler>) -> Option<Waker> {
        self.is_worker_waiting.store(false, Relaxed);
        state.worker.take()
    }

    /// The substitute that was called will not come. The next look calls another.
    pub(super) fn no_substitute(&self) {
        self.lock().has_taker = false;
    }

    /// Takes the reader if it is on offer.
    pub(super) fn take_offer(&self) -> Option<Reader> {
        self.lock().take_offer()
    }

    /// For a worker that has been relieved: the reader, or `None` if the session has ended. If it
    /// is pending, `waker` will fire, and the caller must fire the alarm of whoever reads.
    pub(super) fn poll_return(&self, waker: &Waker) -> Poll<Option<Reader>> {
        let state = &mut *self.lock();
        let reader = state.take_offer();
        let must_wait = reader.is_none() && !state.has_ended;
        state.worker = must_wait.then(|| waker.clone());
        self.is_worker_waiting.store(must_wait, Relaxed);
        if must_wait { Poll::Pending } else { Poll::Ready(reader) }
    }

    /// Whether a substitute should call [`Relay::give_back`].
    #[inline]
    pub(super) fn is_worker_waiting(&self) -> bool {
        self.is_worker_waiting.load(Relaxed)
    }

    /// Offers the reader to the worker, which waits for it.
    pub(super) fn give_back(&self, reader: Reader) -> Taker {
        let state = &mut *self.lock();
        (state.reader, state.has_taker) = (Some(reader), true);
        self.take_worker(state).map_or(Taker::Nobody, Taker::Worker)
    }

    /// Marks the session as ended, because the reader has gone to the collector.
    pub(super) fn end(&self) -> Taker {
        let state = &mut *self.lock();
        state.has_ended = true;
        self.take_worker(state).map_or(Taker::Nobody, Taker::Worker)
    }
}

impl<Reader, Handler> State<Reader, Handler> {
    /// Marks the relay as watched. Returns whether it was not, and so must go on the standby's list.
    #[inline]
    fn begin_watch(&mut self) -> bool {
        let is_new = self.watched_until.is_none();
        if is_new {
            let is_short = self.loans - self.loans_at_look >= LOANS_BEFORE_SHORT_WATCH;
            self.watched_until = Some(self.looks + if is_short { 0 } else { LONG_WATCH_LOOKS });
            (self.loans_at_look, self.looks_at_same_loan) = (self.loans, 0);
        }
        is_new
    }

    fn take_offer(&mut self) -> Option<Reader> {
        let reader = self.reader.take_if(|_| self.handler.is_none())?;
        self.has_taker = false;
        Some(reader)
    }
}
