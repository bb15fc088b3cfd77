//! The sessions that a reconnecting client has in one process, and the choice among them.

use std::collections::BTreeMap;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::task::{Wake, Waker};
use std::thread::JoinHandle;
use std::time::Instant;

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::host::ReservedStdio;
use ringport_wire::frame::Notice;
use ringport_wire::{Code, Error, Result};

use super::descriptions::{Description, Descriptions};
use super::event_set::EventSet;
use super::plan::{EndReason, Plan, PlannedSession, Report, Target};
use super::waiting::WaitKey;
use crate::dial::{Dialer, Opened};
use crate::session::{EventFdWaker, Session, SessionHandle};

/// What a reconnecting client's callers share with its keeper. Its lock is taken before any
/// session's.
#[derive(Debug)]
pub(crate) struct Sessions {
    pub(super) dialer: Arc<Dialer>,
    pub(super) state: Mutex<State>,
    /// Wakes the keeper.
    pub(super) alarm: Arc<EventFdWaker>,
    pub(super) generation: Generation,
    descriptions: Descriptions,
    events: OnceLock<EventSet>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) plan: Plan,
    /// The sessions that the plan counts on. Any other is kept open only by its calls.
    pub(super) current: Vec<(PlannedSession, Arc<SessionHandle>)>,
    /// Every session that may still be open.
    all: Vec<Weak<SessionHandle>>,
    /// Where the last search for the least busy session began.
    pub(super) cursor: usize,
    /// A request has found no session since the keeper's last turn.
    has_unserved_request: bool,
    /// Dials that have ended since the keeper's last turn.
    pub(super) outcomes: Vec<(Target, Result<Opened>)>,
    /// The wakers of the callers who wait for a session, ordered by deadline.
    pub(super) waits: BTreeMap<WaitKey, Waker>,
    pub(super) last_wait: u64,
    /// One of the waits ends at a failed dial. It sets this again each time that it is woken.
    pub(super) has_fail_fast_wait: bool,
    /// Wakers that fire whenever there is a new session.
    observers: Vec<Waker>,
    /// The index of the newest session's description, its id and its `max_message`.
    latest: Option<(usize, u64, usize)>,
    /// [`Plan::is_settled`], as of the keeper's last turn.
    pub(super) is_settled: bool,
    /// Why the client takes no more requests.
    pub(super) end: Option<Error>,
    /// The sessions that were open when the client stopped. They may still be shutting down.
    ending: Vec<Arc<SessionHandle>>,
    pub(super) keeper: Option<JoinHandle<()>>,
    /// The keeper is asleep, and will check `end` before it runs anybody else's code. So it is safe
    /// to join its thread.
    pub(super) is_keeper_asleep: bool,
}

/// What the keeper has to do after [`Sessions::update_plan`], once the lock is released.
#[derive(Default)]
pub(super) struct KeeperActions {
    pub(super) dials: Vec<Target>,
    pub(super) reports: Vec<Report>,
    pub(super) watched: Vec<Arc<Session>>,
    pub(super) next: Option<Instant>,
    pub(super) wakeups: Wakeups,
    /// Sessions to drop without the lock, since dropping the last handle joins the session's
    /// driver.
    pub(super) unused: Vec<Arc<SessionHandle>>,
}

impl Sessions {
    pub(super) fn new(dialer: &Arc<Dialer>) -> Result<Arc<Self>> {
        let alarm = ReservedStdio::during(EventFdWaker::new);
        let alarm = alarm.map_err(|cause| Error::system("create an event descriptor", cause))?;
        let state = State {
            plan: Plan::new(&dialer.entries, dialer.options.balance)
                .on_demand(dialer.options.is_quiet),
            current: Vec::new(),
            all: Vec::new(),
            cursor: 0,
            has_unserved_request: false,
            outcomes: Vec::new(),
            waits: BTreeMap::new(),
            last_wait: 0,
            has_fail_fast_wait: false,
            observers: Vec::new(),
            latest: None,
            is_settled: false,
            end: None,
            ending: Vec::new(),
            keeper: None,
            is_keeper_asleep: false,
        };
        let (dialer, (descriptions, events)) = (Arc::clone(dialer), Default::default());
        let (state, generation) = (Mutex::new(state), Generation::current());
        Ok(Arc::new(Self { dialer, state, alarm, generation, descriptions, events }))
    }

    /// The session for a request to `service`, if there is one.
    #[inline]
    pub(crate) fn pick(&self, service: &str) -> Option<Arc<SessionHandle>> {
        let state = lock(&self.state);
        if let ([(_, only)], false) = (&state.current[..], state.plan.is_dormant)
            && !only.status.refuses_requests()
        {
            return Some(Arc::clone(only));
        }
        self.pick_among_several(state, service)
    }

    #[inline(never)]
    fn pick_among_several(
        &self,
        mut state: MutexGuard<'_, State>,
        service: &str,
    ) -> Option<Arc<SessionHandle>> {
        if std::mem::take(&mut state.plan.is_dormant) {
            self.alarm.wake_by_ref();
        }
        let choice = state.least_busy(service);
        state.has_unserved_request |= choice.is_none();
        let (chosen, passed_over) = choice?;
        drop(state);
        // The session that was passed over may only seem busy, because it has answers that nobody
        // waits for and so nobody has read.
        if let Some(session) = passed_over {
            session.read_what_has_arrived();
        }
        Some(chosen)
    }

    /// Tells the plan which sessions and dials have ended, and returns what the keeper has to do
    /// next. Returns `None` once the client has stopped.
    pub(super) fn update_plan(&self, now: Instant) -> Option<KeeperActions> {
        let mut actions = KeeperActions::default();
        let state = &mut *lock(&self.state);
        state.end.is_none().then_some(())?;
        let has_changed = !state.outcomes.is_empty();
        for (planned, session) in &state.current {
            if session.status.refuses_requests() {
                state.plan.session_ended(*planned, end_reason(session));
            } else if session.status.take_new_members() {
                state.plan.members_changed(*planned);
            }
        }
        state.drop_unplanned(&mut actions);
        for (target, outcome) in std::mem::take(&mut state.outcomes) {
            match outcome {
                Ok(opened) => self.add_session(state, target, opened, now, &mut actions),
                Err(error) => state.plan.failed(target, error, now),
            }
        }
        state.plan.is_dormant &=
            !std::mem::take(&mut state.has_unserved_request) && state.waits.is_empty();
        (actions.dials, actions.next) = state.plan.start_dials(now, !state.waits.is_empty());
        let is_settled = state.plan.is_settled();
        let has_settled = !std::mem::replace(&mut state.is_settled, is_settled) && is_settled;
        // A waiter is not woken for each failed dial, or an outage would keep them all busy.
        let wakes_all = has_changed
            && (std::mem::take(&mut state.has_fail_fast_wait)
                || !state.current.is_empty()
                || state.plan.is_refused());
        let next_wait = state.wake_waits(now, wakes_all, has_settled, &mut actions.wakeups);
        actions.next = actions.next.into_iter().chain(next_wait).min();
        actions.reports = std::mem::take(&mut state.plan.reports);
        actions.watched = state.current.iter().map(|(_, handle)| Arc::clone(&***handle)).collect();
        Some(actions)
    }

    fn add_session(
        &self,
        state: &mut State,
        target: Target,
        opened: Opened,
        now: Instant,
        actions: &mut KeeperActions,
    ) {
        let (mut route, member, session) = (opened.route, opened.member, Arc::new(opened.session));
        // An event loop would never hear of the answers on a session that it cannot watch.
        if let Some(Err(error)) = self.events.get().map(|events| events.add(&session)) {
            state.plan.failed(target, error, now);
            return actions.unused.push(session);
        }
        route.fallbacks = state.plan.fallbacks().into_iter().take(target.entry).collect();
        let Some(planned) = state.plan.connected(target, member, now) else {
            return actions.unused.push(session);
        };
        state.drop_unplanned(actions);
        session.status.observe(Arc::clone(&self.alarm).into());
        let services = session.services().into_iter().map(str::to_owned).collect();
        let description = self.descriptions.intern(Description { route, services });
        state.latest = Some((description, session.id, session.terms.max_message as usize));
        state.all.retain(|known| known.strong_count() > 0);
        state.all.push(Arc::downgrade(&session));
        state.current.push((planned, session));
        state.observers.iter().for_each(|observer| actions.wakeups.push(observer.clone()));
    }

    /// Runs the keeper's loop once, with `dial` in place of the network. `dial` is given the index
    /// of an entry. Returns whether anything was dialled.
    #[cfg(feature = "harness")]
    pub(crate) fn run_keeper_once(&self, mut dial: impl FnMut(usize) -> Result<Opened>) -> bool {
        let dials = self
            .update_plan(ringport_wire::clock::now())
            .map(|actions| actions.dials)
            .unwrap_or_default();
        let outcomes: Vec<_> = dials.iter().map(|&target| (target, dial(target.entry))).collect();
        lock(&self.state).outcomes.extend(outcomes);
        !dials.is_empty()
    }

    /// See [`Client::has_session`](crate::Client::has_session).
    pub(crate) fn has_session(&self) -> bool {
        let state = &mut *lock(&self.state);
        let has_session = state.plan.is_dormant
            || state.current.iter().any(|(_, it)| !it.status.refuses_requests());
        if !has_session {
            self.note_demand(state);
        }
        has_session
    }

    /// Has a client that dials on demand try its address again.
    fn note_demand(&self, state: &mut State) {
        if state.plan.dials_on_demand && !std::mem::replace(&mut state.plan.has_demand, true) {
            self.alarm.wake_by_ref();
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        lock(&self.state).plan.fallbacks().len() == self.dialer.entries.len()
    }

    /// The sessions that take requests.
    pub(crate) fn current(&self) -> Vec<Arc<SessionHandle>> {
        let state = lock(&self.state);
        let open = state.current.iter().filter(|(_, session)| !session.status.refuses_requests());
        open.map(|(_, session)| Arc::clone(session)).collect()
    }

    pub(super) fn description(&self) -> Option<&Description> {
        self.descriptions.get(lock(&self.state).latest?.0)
    }

    /// The id of the newest session, and its `max_message`.
    pub(crate) fn latest(&self) -> Option<(u64, usize)> {
        lock(&self.state).latest.map(|(_, id, max_message)| (id, max_message))
    }

    /// Has `waker` fire whenever there is a new session, and when the client stops.
    pub(crate) fn observe(&self, waker: Waker) {
        lock(&self.state).observers.push(waker);
    }

    pub(crate) fn has_stopped(&self) -> bool {
        !self.generation.is_current() || lock(&self.state).end.is_some()
    }

    pub(crate) fn event_fd(&self) -> Result<BorrowedFd<'_>> {
        let mut open = Vec::new();
        let mut state = lock(&self.state);
        if self.events.get().is_none() {
            let created = EventSet::new()?;
            open.extend(state.all.iter().filter_map(Weak::upgrade));
            open.iter().try_for_each(|session| created.add(session))?;
            state.observers.push(self.events.get_or_init(|| created).waker());
        }
        Ok(self.events.get().expect("it has just been set").descriptor())
    }

    /// A waker that makes the event descriptor readable, if the client has such a descriptor.
    pub(crate) fn event_waker(&self) -> Option<Waker> {
        self.events.get().map(EventSet::waker)
    }

    /// Fails once the client has stopped and its last session has ended.
    pub(crate) fn process_events(&self) -> Result<()> {
        let has_sessions = self.events.get().is_some_and(EventSet::process);
        if self.events.get().is_none() {
            self.current().iter().for_each(|session| drop(session.process_events()));
        }
        lock(&self.state).end.clone().filter(|_| !has_sessions).map_or(Ok(()), Err)
    }

    /// See [`Reconnector::stop`](super::Reconnector::stop). The first cause stands.
    pub(super) fn stop(&self, cause: Error) -> Vec<Arc<SessionHandle>> {
        // Both are dropped after the lock.
        let (mut wakeups, mut unused) = (Wakeups::default(), Vec::new());
        let state = &mut *lock(&self.state);
        if state.end.is_none() {
            // The keeper will never take up the sessions of dials that have just ended.
            unused.append(&mut state.outcomes);
            state.end = Some(cause.not_run());
            state.ending = state.all.iter().filter_map(Weak::upgrade).collect();
            state.current.clear();
            let waits = std::mem::take(&mut state.waits).into_values();
            waits.chain(state.observers.drain(..)).for_each(|waker| wakeups.push(waker));
            self.alarm.wake_by_ref();
        }
        // A session that has ended already is left out, so that its error does not fail the
        // shutdown.
        state.ending.iter().filter(|session| !session.status.has_ended()).cloned().collect()
    }

    /// Drops the handles that a stopped client has on its sessions, so that only their calls keep
    /// them open. Joins the keeper if that is asleep.
    pub(super) fn release_and_join_keeper(&self) {
        let mut state = lock(&self.state);
        let is_asleep = state.is_keeper_asleep;
        let keeper = state.keeper.take().filter(|_| is_asleep);
        let _sessions = std::mem::take(&mut state.ending);
        drop(state);
        if let Some(keeper) = keeper {
            let _ = keeper.join();
        }
    }
}

impl State {
    /// The session with the fewest unanswered requests, among those whose servers have `service` if
    /// any has. Equals take turns. Also gives the session whose turn it was, if that is another.
    #[inline(never)]
    fn least_busy(
        &mut self,
        service: &str,
    ) -> Option<(Arc<SessionHandle>, Option<Arc<SessionHandle>>)> {
        self.cursor = self.cursor.wrapping_add(1);
        let (before, after) = self.current.split_at(self.cursor.checked_rem(self.current.len())?);
        let open = after.iter().chain(before).map(|(_, session)| session);
        let open = open.filter(|session| !session.status.refuses_requests());
        let first = open.clone().next()?;
        let mut best = (first, usize::MAX);
        for session in open.filter(|session| session.has_service(service)) {
            match session.unanswered() {
                0 => {
                    return Some((
                        Arc::clone(session),
                        (!Arc::ptr_eq(session, first)).then(|| Arc::clone(first)),
                    ));
                }
                load if load < best.1 => best = (session, load),
                _ => {}
            }
        }
        Some((Arc::clone(best.0), Some(Arc::clone(first))))
    }

    fn drop_unplanned(&mut self, actions: &mut KeeperActions) {
        let unplanned = self
            .current
            .extract_if(.., |(planned, _)| !self.plan.planned_sessions().contains(planned));
        actions.unused.extend(unplanned.map(|(_, session)| session));
    }
}

fn end_reason(session: &Session) -> EndReason {
    match session.with_state(|state, _| state.table.end(None).cloned()) {
        _ if session.status.has(Notice::Idle) => EndReason::Idle,
        Some(cause)
            if !session.status.has(Notice::Draining) && cause.code() != Code::SessionClosed =>
        {
            EndReason::Lost(cause)
        }
        _ => EndReason::Drained,
    }
}
