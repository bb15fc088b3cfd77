//! Where a session's reader lies while its thread runs a handler, and how it changes hands.
//!
//! ```text
//!         lend             relieve              take_offer, poll_return
//! held ---------> lent -------------> offered --------------------------> held
//!      <---------                             <--------------------------
//!        reclaim                                       give_back
//! ```
//!
//! It guarantees that one thread at a time has the reader, that a lent reader is watched unless
//! the standby is sure to hear of its next frame, and that the worker gets it back or learns that the session has ended. It starts no
//! thread and reads no clock: its callers do what its return values ask.

use std::mem;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use super::sync::{AtomicBool, Mutex, MutexGuard};

/// Looks for which a busy session is watched before its bell is tried again.
const LONG_WATCH: u64 = 32;
/// Looks for which a loan may be excused: a few time slices of a busy machine.
const MAX_EXCUSES: u32 = 32;
/// Loans under the bell that cost less than a tick does. After so many, a watch ends when it can.
const PAYING_LOANS: u64 = 500;

#[derive(Debug)]
pub(super) struct Relay<Reader, Run> {
    state: Mutex<State<Reader, Run>>,
    /// Whether `State::worker` is set, for a substitute to check between frames. It orders
    /// nothing: the worker rings the reader's alarm after it has set this.
    is_worker_waiting: AtomicBool,
}

#[derive(Debug)]
struct State<Reader, Run> {
    /// Here while it is lent or offered.
    reader: Option<Reader>,
    /// What the reader is lent for. Without this, a reader that is here is offered.
    run: Option<Run>,
    /// The number of the latest loan.
    loans: u64,
    /// The same at the last look, or when the watch began.
    loans_at_look: u64,
    /// Looks in a row that have found the same loan.
    sightings: u32,
    looks: u64,
    /// The look at which the watch may end, if the relay is on the standby's list.
    watched_until: Option<u64>,
    /// The standby will hear of the next byte on the session's socket.
    is_listened_to: bool,
    /// Somebody is on the way to take the offer.
    has_taker: bool,
    /// The worker, if it waits to get the reader back.
    worker: Option<Waker>,
    has_ended: bool,
}

/// The receipt for a reader that has been lent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loan {
    number: u64,
    /// `arm` has succeeded.
    pub(super) is_armed: bool,
    /// The lender must put the relay on the standby's list.
    pub(super) needs_watch: bool,
    /// How often the standby has looked at the relay.
    pub(super) looks: u64,
}

/// Whom to call to a reader that is on offer.
#[derive(Debug)]
#[must_use]
pub(super) enum Call {
    Nobody,
    Worker(Waker),
    /// A thread that calls [`Relay::take_offer`], or else [`Relay::no_substitute`].
    Substitute,
}

impl<Reader, Run> Relay<Reader, Run> {
    pub(super) fn new() -> Self {
        let state = State {
            reader: None,
            run: None,
            loans: 0,
            loans_at_look: 0,
            sightings: 0,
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
    fn lock(&self) -> MutexGuard<'_, State<Reader, Run>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Leaves the reader here for the length of `run`.
    ///
    /// Unless the relay is watched, `arm` is to make sure that the standby hears of the next frame,
    /// and returns whether it has. It keeps note of whether the standby listens to the socket.
    #[inline]
    pub(super) fn lend(
        &self,
        mut reader: Reader,
        run: Run,
        arm: impl FnOnce(&mut Reader, &mut bool) -> bool,
    ) -> Loan {
        let state = &mut *self.lock();
        state.loans += 1;
        let is_armed = state.watched_until.is_none() && arm(&mut reader, &mut state.is_listened_to);
        (state.reader, state.run) = (Some(reader), Some(run));
        let needs_watch = !is_armed && state.begin_watch();
        Loan { number: state.loans, is_armed, needs_watch, looks: state.looks }
    }

    /// The standby has heard a byte, and listens no more. Returns whether the reader is lent, and
    /// whether the relay must be put on the standby's list.
    ///
    /// It is watched even if the loan is over, since more bytes are likely to cost more than ticks.
    pub(super) fn hear(&self) -> (bool, bool) {
        let state = &mut *self.lock();
        state.is_listened_to = false;
        (state.run.is_some(), state.begin_watch())
    }

    /// The reader has work. Returns whether the relay must be put on the standby's list.
    #[must_use]
    pub(super) fn watch_if_lent(&self) -> bool {
        let state = &mut *self.lock();
        state.run.is_some() && state.begin_watch()
    }

    /// Takes the reader back, unless the lender has been relieved.
    #[inline]
    pub(super) fn reclaim(&self, loan: Loan) -> Option<Reader> {
        let state = &mut *self.lock();
        state.run.take_if(|_| state.loans == loan.number).and_then(|_| state.reader.take())
    }

    /// Offers a reader that is lent. `on_relief` runs before anybody can learn of that.
    pub(super) fn relieve(&self, on_relief: impl FnOnce(Run)) -> Call {
        let state = &mut *self.lock();
        if let Some(run) = state.run.take() {
            on_relief(run);
        }
        self.call(state)
    }

    /// The standby's look, which relieves a loan that it has seen before, unless that `is_excused`.
    /// Gives `None` if the relay is to come off the list.
    pub(super) fn look(&self, is_excused: bool, on_relief: impl FnOnce(Run)) -> Option<Call> {
        let state = &mut *self.lock();
        state.looks += 1;
        let is_unchanged = mem::replace(&mut state.loans_at_look, state.loans) == state.loans;
        state.sightings = match (&state.run, is_unchanged) {
            (None, _) => 0,
            (Some(_), false) => 1,
            (Some(_), true) => state.sightings + 1,
        };
        let allowed = if is_excused { MAX_EXCUSES } else { 1 };
        if let Some(run) = state.run.take_if(|_| state.sightings > allowed) {
            on_relief(run);
        }
        let (looks, is_needed) = (state.looks, state.reader.is_some());
        let is_worthwhile = |until: &u64| !is_unchanged && looks < *until;
        state.watched_until = state.watched_until.filter(|until| is_needed || is_worthwhile(until));
        state.watched_until.map(|_| self.call(state))
    }

    fn call(&self, state: &mut State<Reader, Run>) -> Call {
        if state.reader.is_none() || state.run.is_some() || mem::replace(&mut state.has_taker, true)
        {
            return Call::Nobody;
        }
        self.take_worker(state).map_or(Call::Substitute, Call::Worker)
    }

    fn take_worker(&self, state: &mut State<Reader, Run>) -> Option<Waker> {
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
    /// is pending, `waker` will fire, and the caller must ring the alarm of whoever reads.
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
    pub(super) fn give_back(&self, reader: Reader) -> Call {
        let state = &mut *self.lock();
        (state.reader, state.has_taker) = (Some(reader), true);
        self.take_worker(state).map_or(Call::Nobody, Call::Worker)
    }

    /// The reader has gone to the collector.
    pub(super) fn end(&self) -> Call {
        let state = &mut *self.lock();
        state.has_ended = true;
        self.take_worker(state).map_or(Call::Nobody, Call::Worker)
    }
}

impl<Reader, Run> State<Reader, Run> {
    /// Returns whether the relay was not watched until now.
    #[inline]
    fn begin_watch(&mut self) -> bool {
        let is_new = self.watched_until.is_none();
        if is_new {
            let has_bell_paid = self.loans - self.loans_at_look >= PAYING_LOANS;
            self.watched_until = Some(self.looks + if has_bell_paid { 0 } else { LONG_WATCH });
            (self.loans_at_look, self.sightings) = (self.loans, 0);
        }
        is_new
    }

    fn take_offer(&mut self) -> Option<Reader> {
        let reader = self.reader.take_if(|_| self.run.is_none())?;
        self.has_taker = false;
        Some(reader)
    }
}
