//! Which sessions a client should have, and so what to dial and when. It does no I/O and reads no clock.
//!
//! A client that only reconnects wants one session, by the earliest entry that gives one. A client that
//! balances wants one with every server behind every entry, each by the earliest entry that reaches it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ringport_wire::address::Entry;
use ringport_wire::extension::Member;
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Error};

use super::backoff::Backoff;
use crate::dial::{Fallback, TRIES_PER_MEMBER};

/// The least time between two sessions by one entry, in case the server ends each at once.
const BETWEEN_SESSIONS: Duration = Duration::from_millis(5);
/// The time between tries for a member that a shared port has failed to give.
const BETWEEN_SEARCHES: Duration = Duration::from_secs(10);

/// What to dial: an entry by its index, or one member's own socket behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub(super) entry: usize,
    pub(super) member: Option<u64>,
}

/// A session that the plan counts on: its server, and the entry that gave it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PlannedSession {
    pub(super) server: u64,
    pub(super) entry: usize,
}

/// Why a session takes no more requests.
#[derive(Debug)]
pub(super) enum EndReason {
    Drained,
    /// The server has ended it because it was not used.
    Idle,
    Lost(Error),
}

/// Something to log.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Report {
    /// There is no session, at all or by this entry.
    Down(Option<usize>, Error),
    /// A session has been opened by this entry, after a [`Report::Down`].
    Back(usize),
    /// A server of this entry has gone, and others are left.
    MemberLost(usize, Error),
}

#[derive(Debug)]
pub(super) struct Plan {
    balances: bool,
    entries: Vec<EntryPlan>,
    planned_sessions: Vec<PlannedSession>,
    /// The entry of the latest session.
    last_entry: Option<usize>,
    /// The server has ended a session for being idle, so nothing is dialled until the next call.
    pub(super) is_dormant: bool,
    /// Whether a failed dial is repeated only when a caller has shown interest since.
    pub(super) dials_on_demand: bool,
    /// A caller has looked for a session since the last dial began.
    pub(super) has_demand: bool,
    pub(super) reports: Vec<Report>,
}

#[derive(Debug, Default)]
struct EntryPlan {
    address: String,
    is_shared_memory: bool,
    is_on_this_machine: bool,
    backoff: Backoff,
    /// The entry is to be dialled even though there is a session, since what it leads to may have changed.
    is_stale: bool,
    /// The ids of the servers behind the entry, each with the back-off for its own socket.
    roster: Vec<(u64, Backoff)>,
    /// The servers in `roster` can each be dialled at a socket of their own.
    has_member_sockets: bool,
    /// Dials in a row that gave a server which had a session already.
    duplicate_dials: usize,
    /// [`Report::Down`] has been given. Without balancing, the first entry holds this for all.
    is_down: bool,
}

impl Plan {
    pub(super) fn new(entries: &[Entry], balances: bool) -> Self {
        let plan = |entry: &Entry| EntryPlan {
            address: entry.to_string(),
            is_shared_memory: entry.link() == LinkKind::SharedMemory,
            is_on_this_machine: is_on_this_machine(entry),
            is_stale: balances,
            ..EntryPlan::default()
        };
        let (entries, (planned_sessions, last_entry, is_dormant, reports)) =
            (entries.iter().map(plan).collect(), Default::default());
        Self {
            balances,
            entries,
            planned_sessions,
            last_entry,
            is_dormant,
            dials_on_demand: false,
            has_demand: false,
            reports,
        }
    }

    pub(super) fn on_demand(self, dials_on_demand: bool) -> Self {
        Self { dials_on_demand, ..self }
    }

    /// The sessions that requests should go to.
    pub(super) fn planned_sessions(&self) -> &[PlannedSession] {
        &self.planned_sessions
    }

    /// The dials to start now, and when to ask again if nothing happens before.
    pub(super) fn start_dials(
        &mut self,
        now: Instant,
        has_waiting_call: bool,
    ) -> (Vec<Target>, Option<Instant>) {
        let (mut targets, mut next) = (Vec::new(), None::<Instant>);
        if self.dials_on_demand
            && !self.has_demand
            && !has_waiting_call
            && self.has_failed_everywhere()
        {
            return (targets, next);
        }
        let Self { balances, entries, planned_sessions, is_dormant, .. } = self;
        for (entry, plan) in entries.iter_mut().enumerate().filter(|_| !*is_dormant) {
            let is_cheap = has_waiting_call || plan.is_on_this_machine;
            let mut start = |member, backoff: &mut Backoff| {
                let paused_until =
                    backoff.paused_until(now, is_cheap).filter(|_| !backoff.is_dialing);
                next = next.into_iter().chain(paused_until).min();
                let is_due = paused_until.is_none() && !backoff.is_dialing;
                targets.extend(is_due.then_some(Target { entry, member }));
                if is_due {
                    (backoff.is_dialing, backoff.dial_start) = (true, Some(now));
                }
                is_due
            };
            let is_missing = |server: u64| {
                !planned_sessions.iter().any(|it| it.server == server && it.entry <= entry)
            };
            let mut is_wanted = plan.is_stale || (!*balances && planned_sessions.is_empty());
            for (server, backoff) in
                plan.roster.iter_mut().filter(|(server, _)| is_missing(*server))
            {
                match plan.has_member_sockets {
                    true => _ = start(Some(*server), backoff),
                    false => is_wanted = true,
                }
            }
            if is_wanted && start(None, &mut plan.backoff) {
                plan.is_stale = false;
            }
            // A later entry waits until this one has failed. A host that was silent is not waited for again.
            let failure = plan.backoff.failure().map(Error::code);
            let is_pending =
                failure.is_none() || (plan.backoff.is_dialing && failure != Some(Code::TimedOut));
            if !*balances && is_wanted && is_pending {
                break;
            }
        }
        self.has_demand &= targets.is_empty();
        (targets, next)
    }

    /// Whether there is no session, and each entry's last dial has ended in failure.
    fn has_failed_everywhere(&self) -> bool {
        let has_failed =
            |plan: &EntryPlan| !plan.backoff.is_dialing && plan.backoff.failure().is_some();
        self.planned_sessions.is_empty() && self.entries.iter().all(has_failed)
    }

    /// Records that a dial has given a session. Returns its place among the [planned
    /// sessions](Plan::planned_sessions), where it may have replaced another, or `None` if it is
    /// not needed.
    pub(super) fn connected(
        &mut self,
        target: Target,
        member: Option<Member>,
        now: Instant,
    ) -> Option<PlannedSession> {
        let Target { entry, .. } = target;
        // A server that does not say which it is counts as the only one behind its entry.
        let Member { id, roster, .. } =
            member.unwrap_or(Member { id: entry as u64, ..Member::default() });
        let planned = PlannedSession { server: id, entry };
        let is_alternative = |other: &PlannedSession| !self.balances || other.server == id;
        let is_needed = !self
            .planned_sessions
            .iter()
            .any(|other| is_alternative(other) && other.entry <= entry);
        if is_needed {
            self.planned_sessions.retain(|other| !is_alternative(other));
            self.planned_sessions.push(planned);
            self.last_entry = Some(entry);
        }
        let plan = &mut self.entries[entry];
        match target.member {
            Some(_) => {
                if let Some(backoff) = plan.backoff_of(target) {
                    backoff.succeed(now, BETWEEN_SESSIONS);
                }
            }
            None if self.balances => plan.learn_roster(id, roster, is_needed, now),
            None => {
                plan.backoff.succeed(now, BETWEEN_SESSIONS);
                // The server may have bound its socket just after the client had tried that.
                for earlier in &mut self.entries[..entry] {
                    earlier.is_stale = earlier.is_shared_memory && is_needed;
                }
            }
        }
        if std::mem::take(self.down_flag(entry)) {
            self.reports.push(Report::Back(entry));
        }
        is_needed.then_some(planned)
    }

    /// Records that a dial has failed.
    pub(super) fn failed(&mut self, target: Target, error: Error, now: Instant) {
        let plan = &mut self.entries[target.entry];
        if target.member.is_some() && error.code() == Code::Unreachable {
            return plan.roster.retain(|(server, _)| Some(*server) != target.member);
        }
        if let Some(backoff) = plan.backoff_of(target) {
            backoff.fail(error.clone(), now);
        }
        plan.is_stale |= self.balances && target.member.is_none();
        let has_failed = plan.backoff.failure().is_some() && target.member.is_none();
        if self.balances && has_failed {
            self.report_if_down(target.entry, error);
        } else if self.fallbacks().len() == self.entries.len() && has_failed {
            self.report_if_down(target.entry, crate::dial::no_session(&self.fallbacks()));
        }
    }

    /// Records that a session takes no more requests.
    pub(super) fn session_ended(&mut self, planned: PlannedSession, end_reason: EndReason) {
        self.planned_sessions.retain(|other| *other != planned);
        self.members_changed(planned);
        for plan in &mut self.entries {
            plan.roster.retain(|(server, _)| *server != planned.server);
            if !self.balances {
                plan.backoff.reset();
            }
        }
        match end_reason {
            EndReason::Drained => {}
            EndReason::Idle => self.is_dormant = true,
            EndReason::Lost(cause) if self.is_served(planned.entry) => {
                self.reports.push(Report::MemberLost(planned.entry, cause));
            }
            EndReason::Lost(cause) => self.report_if_down(planned.entry, cause),
        }
    }

    /// Marks the entries that lead to the server of `planned` to be dialled again, to learn which
    /// servers are behind them.
    pub(super) fn members_changed(&mut self, planned: PlannedSession) {
        for (entry, plan) in self.entries.iter_mut().enumerate().filter(|_| self.balances) {
            if entry == planned.entry
                || plan.roster.iter().any(|(server, _)| *server == planned.server)
            {
                plan.is_stale = true;
                if std::mem::take(&mut plan.duplicate_dials) > 0 && !plan.backoff.is_dialing {
                    plan.backoff = Backoff::default();
                }
            }
        }
    }

    /// The entries at the start of the address whose last dials have failed, each with its cause.
    pub(super) fn fallbacks(&self) -> Vec<Fallback> {
        let fallback = |plan: &EntryPlan| {
            Some(Fallback { address: plan.address.clone(), error: plan.backoff.failure()?.clone() })
        };
        self.entries.iter().map_while(fallback).collect()
    }

    /// Whether no entry leads to a server. One on this machine must have been tried at `start` or
    /// later, so that a server which has only just begun to listen is not missed.
    pub(super) fn has_failed_since(&self, start: Instant) -> bool {
        self.entries.iter().all(|plan| match plan.is_on_this_machine {
            true => plan.backoff.has_failed_since(start),
            false => plan.backoff.failure().is_some(),
        })
    }

    /// Whether a call should fail at once for want of a session. A refusal by a fallback that has
    /// never served does not count, since the server that did may be about to return.
    pub(super) fn is_refused(&self) -> bool {
        let counted = self.entries.iter().take(self.last_entry.map_or(usize::MAX, |last| last + 1));
        let mut refusals = counted.map(|plan| plan.backoff.is_refused());
        self.fallbacks().len() == self.entries.len()
            && match self.balances && self.last_entry.is_some() {
                true => refusals.all(|is_refused| is_refused),
                false => refusals.any(|is_refused| is_refused),
            }
    }

    /// Whether every place that was to be tried has been, as of the last [`Plan::start_dials`].
    pub(super) fn is_settled(&self) -> bool {
        let is_busy = |plan: &EntryPlan| {
            plan.backoff.is_dialing || plan.roster.iter().any(|(_, backoff)| backoff.is_dialing)
        };
        let has_failed = self.fallbacks().len() == self.entries.len()
            && !self.entries.iter().any(|plan| plan.backoff.was_refused_once());
        !self.entries.iter().any(is_busy) && (!self.planned_sessions.is_empty() || has_failed)
    }

    fn is_served(&self, entry: usize) -> bool {
        let is_behind = |planned: &PlannedSession| {
            self.entries[entry].roster.iter().any(|(it, _)| *it == planned.server)
        };
        self.planned_sessions
            .iter()
            .any(|planned| !self.balances || planned.entry == entry || is_behind(planned))
    }

    fn report_if_down(&mut self, entry: usize, cause: Error) {
        if !self.is_served(entry) && !std::mem::replace(self.down_flag(entry), true) {
            self.reports.push(Report::Down(self.balances.then_some(entry), cause));
        }
    }

    fn down_flag(&mut self, entry: usize) -> &mut bool {
        &mut self.entries[if self.balances { entry } else { 0 }].is_down
    }
}

impl EntryPlan {
    fn backoff_of(&mut self, target: Target) -> Option<&mut Backoff> {
        let Some(member) = target.member else { return Some(&mut self.backoff) };
        self.roster.iter_mut().find(|(server, _)| *server == member).map(|(_, backoff)| backoff)
    }

    /// Updates the roster after a dial of the entry has reached the server `id`, which has listed
    /// `members`. The dial `is_new` if the client had no session with that server by this entry or
    /// an earlier one.
    fn learn_roster(&mut self, id: u64, mut members: Vec<u64>, is_new: bool, now: Instant) {
        self.has_member_sockets = self.is_shared_memory && !members.is_empty();
        if !members.contains(&id) {
            members.push(id);
        }
        self.roster.retain(|(server, _)| members.contains(server));
        members.retain(|member| self.roster.iter().all(|(server, _)| server != member));
        self.roster.extend(members.into_iter().map(|member| (member, Backoff::default())));
        self.duplicate_dials = if is_new { 0 } else { self.duplicate_dials + 1 };
        let pause = match self.roster.len() {
            servers if self.duplicate_dials > TRIES_PER_MEMBER * servers => BETWEEN_SEARCHES,
            2.. if !self.has_member_sockets => Duration::ZERO,
            _ => BETWEEN_SESSIONS,
        };
        self.backoff.succeed(now, pause);
    }
}

fn is_on_this_machine(entry: &Entry) -> bool {
    let (Entry::Tcp(place) | Entry::Tls(place)) = entry else { return true };
    place.host.eq_ignore_ascii_case("localhost")
        || place.host.parse().is_ok_and(|host: IpAddr| host.is_loopback())
}

#[cfg(test)]
mod tests;
