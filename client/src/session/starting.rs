//! Getting a request its slot, after a wait if [admission](super::admission) asks for one.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use ringport_common::sync::{Wakeups, lock};
use ringport_wire::{Code, Deadline, Result};

use super::admission::{Demand, WaitPosition, WaitStatus};
use super::{Check, Pause, RequestKey, Session, State};

/// How long a request waits while nothing ends, before it is [overdue](WaitStatus::Overdue).
const OVERDUE: Duration = Duration::from_secs(1);

/// A request that is on one of the admission's wait lists until this is dropped.
struct WaitingRequest<'a> {
    session: &'a Session,
    demand: &'a Demand,
    position: WaitPosition,
    /// The admission's `loads_released` when this request last checked it.
    loads_released: u64,
}

impl Session {
    /// Takes a slot for a new request.
    #[inline]
    pub(crate) fn start(&self, demand: &Demand, deadline: Deadline) -> Result<RequestKey> {
        match self.start_at_once(demand) {
            Some(key) => Ok(key),
            None => self.start_after_waiting(demand, deadline),
        }
    }

    /// The async form of [`Session::start`].
    #[inline]
    pub(crate) async fn start_async(
        self: &Arc<Self>,
        demand: &Demand,
        deadline: Deadline,
    ) -> Result<RequestKey> {
        if let Some(key) = self.start_at_once(demand) {
            return Ok(key);
        }
        if let Some(started) = self.start_after_reading(demand) {
            return started;
        }
        let mut waiting = WaitingRequest::new(self, demand);
        loop {
            let until = deadline.min(Deadline::after(OVERDUE));
            let started = Box::pin(self.wait_async(until, waiting.check())).await?;
            if let Some(started) = started.or_else(|| waiting.handle_timeout(until, deadline)) {
                return started;
            }
        }
    }

    #[inline(always)]
    fn start_at_once(&self, demand: &Demand) -> Option<RequestKey> {
        lock(&self.state).table.start(demand, WaitStatus::New)?.ok()
    }

    #[cold]
    fn start_after_waiting(&self, demand: &Demand, deadline: Deadline) -> Result<RequestKey> {
        if let Some(started) = self.start_after_reading(demand) {
            return started;
        }
        if deadline == Deadline::Now {
            return Err(deadline.missed());
        }
        let mut waiting = WaitingRequest::new(self, demand);
        loop {
            let until = deadline.min(Deadline::after(OVERDUE));
            let started = self.wait(Pause::Until(until), waiting.check());
            if let Some(started) = started.or_else(|| waiting.handle_timeout(until, deadline)) {
                return started;
            }
        }
    }

    /// Reads what has arrived, and tries again to take a slot. Answers make room only once they are
    /// read, and nobody may have been reading.
    #[cold]
    fn start_after_reading(&self, demand: &Demand) -> Option<Result<RequestKey>> {
        let is_busy = |started: &Result<RequestKey>| {
            started.as_ref().is_err_and(|error| error.code() == Code::Busy)
        };
        let start = |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| {
            state.table.start(demand, WaitStatus::New).filter(|started| !is_busy(started))
        };
        self.wait(Pause::Until(Deadline::Now), start)
            .or_else(|| lock(&self.state).table.start(demand, WaitStatus::New))
    }
}

impl<'a> WaitingRequest<'a> {
    fn new(session: &'a Session, demand: &'a Demand) -> Self {
        let admission = &mut lock(&session.state).table.admission;
        Self {
            session,
            demand,
            position: admission.join(demand.load),
            loads_released: admission.loads_released,
        }
    }

    /// Handles a wait that ended at `until` with no slot. Returns the outcome, or `None` if the
    /// request is to go on waiting.
    fn handle_timeout(
        &mut self,
        until: Deadline,
        deadline: Deadline,
    ) -> Option<Result<RequestKey>> {
        if deadline.has_passed() || !until.has_passed() {
            return Some(Err(self.session.missed(deadline)));
        }
        let table = &mut lock(&self.session.state).table;
        let before = std::mem::replace(&mut self.loads_released, table.admission.loads_released);
        (before == self.loads_released).then(|| table.start(self.demand, WaitStatus::Overdue))?
    }

    fn check(&self) -> impl Check<State, Result<RequestKey>> + use<'a> {
        let Self { demand, position, .. } = *self;
        move |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            let started = state.table.start(demand, WaitStatus::Waiting(position));
            state.table.admission.register_waker(position, waker.filter(|_| started.is_none()));
            started
        }
    }
}

impl Drop for WaitingRequest<'_> {
    fn drop(&mut self) {
        if self.session.check_process().is_ok() {
            let leave = |state: &mut State, wakeups: &mut Wakeups| {
                state.table.admission.leave(self.position, wakeups);
            };
            self.session.with_state(leave);
        }
    }
}
