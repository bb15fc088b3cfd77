//! Getting a request its slot, after a wait if [admission](super::admission) asks for one.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_common::sync::{Wakeups, lock};
use ringport_wire::{Code, Deadline, Result};

use super::admission::{Claim, Demand, Place};
use super::{Check, Pause, Session, State, Ticket};

/// How long a request waits while nothing ends, before it is [overdue](Claim::Overdue).
const OVERDUE: Duration = Duration::from_secs(1);

/// A request that is in line until this is dropped.
struct Waiting<'a> {
    session: &'a Session,
    demand: &'a Demand,
    place: Place,
    /// That of the admission, when this last looked.
    progress: u64,
}

impl Session {
    /// Takes a slot for a new request.
    #[inline]
    pub(crate) fn start(&self, demand: &Demand, deadline: Deadline) -> Result<Ticket> {
        match self.start_at_once(demand) {
            Some(ticket) => Ok(ticket),
            None => self.start_in_turn(demand, deadline),
        }
    }

    /// The async form of [`Session::start`].
    #[inline]
    pub(crate) async fn start_async(
        self: &Arc<Self>,
        demand: &Demand,
        deadline: Deadline,
    ) -> Result<Ticket> {
        if let Some(ticket) = self.start_at_once(demand) {
            return Ok(ticket);
        }
        if let Some(started) = self.start_after_reading(demand) {
            return started;
        }
        let mut waiting = Waiting::new(self, demand);
        loop {
            let until = deadline.min(Deadline::after(OVERDUE));
            let started = Box::pin(self.until(until, waiting.check())).await?;
            if let Some(started) = started.or_else(|| waiting.ran_out(until, deadline)) {
                return started;
            }
        }
    }

    #[inline(always)]
    fn start_at_once(&self, demand: &Demand) -> Option<Ticket> {
        lock(&self.state).table.start(demand, Claim::New)?.ok()
    }

    #[cold]
    fn start_in_turn(&self, demand: &Demand, deadline: Deadline) -> Result<Ticket> {
        if let Some(started) = self.start_after_reading(demand) {
            return started;
        }
        if deadline == Deadline::Now {
            return Err(deadline.missed());
        }
        let mut waiting = Waiting::new(self, demand);
        loop {
            let until = deadline.min(Deadline::after(OVERDUE));
            let started = self.wait(Pause::Until(until), waiting.check());
            if let Some(started) = started.or_else(|| waiting.ran_out(until, deadline)) {
                return started;
            }
        }
    }

    /// Answers make room only once they are read, and nobody may have been reading.
    #[cold]
    fn start_after_reading(&self, demand: &Demand) -> Option<Result<Ticket>> {
        let is_busy = |started: &Result<Ticket>| {
            started.as_ref().is_err_and(|error| error.code() == Code::Busy)
        };
        let start = |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
            state.table.start(demand, Claim::New).filter(|started| !is_busy(started))
        };
        self.wait(Pause::Until(Deadline::Now), start)
            .or_else(|| lock(&self.state).table.start(demand, Claim::New))
    }
}

impl<'a> Waiting<'a> {
    fn new(session: &'a Session, demand: &'a Demand) -> Self {
        let admission = &mut lock(&session.state).table.admission;
        Self { session, demand, place: admission.join(demand.load), progress: admission.progress }
    }

    /// A wait `until` some time has given nothing. Returns the outcome, unless it is to go on.
    fn ran_out(&mut self, until: Deadline, deadline: Deadline) -> Option<Result<Ticket>> {
        if deadline.has_passed() || !until.has_passed() {
            return Some(Err(self.session.missed(deadline)));
        }
        let table = &mut lock(&self.session.state).table;
        let before = std::mem::replace(&mut self.progress, table.admission.progress);
        (before == self.progress).then(|| table.start(self.demand, Claim::Overdue))?
    }

    fn check(&self) -> impl Check<State, Result<Ticket>> + use<'a> {
        let Self { demand, place, .. } = *self;
        move |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            let started = state.table.start(demand, Claim::Waiting(place));
            state.table.admission.watch(place, waker.filter(|_| started.is_none()));
            started
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if self.session.check_process().is_ok() {
            let leave = |state: &mut State, wakeups: &mut Wakeups| {
                state.table.admission.leave(self.place, wakeups);
            };
            self.session.with_state(leave);
        }
    }
}
