//! The jobs that are out, who waits for them, and who waits to start one.
//!
//! A job that nobody waits for is an orphan. It runs on for the grace period, since the edit that
//! orphaned it is often undone, or turns out to change nothing. Orphans must not hold up needed
//! jobs, so they have as many places again, and the oldest is cancelled when those run out.

use std::collections::VecDeque;
use std::time::Instant;

use smallvec::SmallVec;

use super::Settings;
use super::node::NodeId;
use crate::data::{Checksum, Content};
use crate::job::JobId;

/// Chores have places of their own: to learn that a long job is still needed can take one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Chores,
    Jobs,
}

/// A node's place among the waiters of a job.
#[derive(Clone, Copy)]
pub(super) struct Seat {
    job: JobId,
    index: u32,
}

pub(super) struct Ticket {
    pub(super) id: JobId,
    /// That of a computation, by which others can share it.
    pub(super) key: Option<Checksum>,
    pub(super) inputs: SmallVec<[Content; 2]>,
    pub(super) waiters: SmallVec<[NodeId; 2]>,
    pub(super) purpose: Purpose,
    pub(super) need: Need,
    lane: Lane,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    ForWaiters,
    /// An update goes on whatever happens to the inputs, so its reactor is no waiter.
    Update(NodeId),
    /// A stop, or an update of a reactor that has gone.
    Retirement,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    Wanted,
    /// Since this instant, once the machine has been told the time.
    Orphaned(Option<Instant>),
    Cancelled,
}

pub(super) struct Roster {
    pub(super) settings: Settings,
    /// There are few: the settings bound them.
    tickets: Vec<Ticket>,
    /// A node may have stopped being due since it came, which is checked when it leaves.
    queues: [VecDeque<NodeId>; 2],
    /// By node, and kept when it is freed, so that no number is in a queue twice.
    is_queued: Vec<[bool; 2]>,
    cancels: Vec<JobId>,
    issued: u64,
}

impl Roster {
    pub(super) fn new(settings: Settings) -> Self {
        let (tickets, queues, is_queued, cancels) = Default::default();
        Self { settings, tickets, queues, is_queued, cancels, issued: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.tickets.is_empty()
    }

    pub(super) fn tickets(&self) -> &[Ticket] {
        &self.tickets
    }

    pub(super) fn ticket(&mut self, job: JobId) -> &mut Ticket {
        self.tickets.iter_mut().find(|ticket| ticket.id == job).expect("the job is out")
    }

    pub(super) fn running(&self, lane: Lane) -> usize {
        self.tickets.iter().filter(|ticket| ticket.lane == lane).count()
    }

    pub(super) fn enqueue(&mut self, lane: Lane, node: NodeId) {
        if self.is_queued.len() <= node.index() {
            self.is_queued.resize(node.index() + 1, [false; 2]);
        }
        if !std::mem::replace(&mut self.is_queued[node.index()][lane as usize], true) {
            self.queues[lane as usize].push_back(node);
        }
    }

    pub(super) fn front(&self, lane: Lane) -> Option<NodeId> {
        self.queues[lane as usize].front().copied()
    }

    pub(super) fn dequeue(&mut self, lane: Lane) {
        if let Some(node) = self.queues[lane as usize].pop_front() {
            self.is_queued[node.index()][lane as usize] = false;
        }
    }

    /// Whether a job may start. If only orphans are in its way, one of them is cancelled.
    pub(super) fn make_room(&mut self, lane: Lane) -> bool {
        let running = self.running(lane);
        if lane == Lane::Chores {
            return running < self.settings.chores;
        }
        let jobs = || self.tickets.iter().filter(|ticket| ticket.lane == Lane::Jobs);
        if jobs().filter(|ticket| ticket.need == Need::Wanted).count() >= self.settings.jobs {
            return false;
        }
        let has_room = running < 2 * self.settings.jobs;
        if !has_room && jobs().all(|ticket| ticket.need != Need::Cancelled) {
            let since = |ticket: &Ticket| match ticket.need {
                Need::Orphaned(since) => Some((since.is_none(), since, ticket.id.0)),
                _ => None,
            };
            if let Some((.., oldest)) = jobs().filter_map(since).min() {
                self.cancel(JobId(oldest));
            }
        }
        has_room
    }

    pub(super) fn issue(
        &mut self,
        lane: Lane,
        purpose: Purpose,
        key: Option<Checksum>,
        inputs: SmallVec<[Content; 2]>,
    ) -> JobId {
        self.issued += 1;
        let (id, waiters) = (JobId(self.issued), SmallVec::new());
        self.tickets.push(Ticket { id, key, inputs, waiters, purpose, need: Need::Wanted, lane });
        id
    }

    pub(super) fn redeem(&mut self, job: JobId) -> Ticket {
        let place = self.tickets.iter().position(|ticket| ticket.id == job);
        self.tickets.swap_remove(place.expect("the job is out"))
    }

    /// The job that is computing `key`.
    pub(super) fn find(&self, key: &Checksum) -> Option<JobId> {
        let is_it = |it: &&Ticket| it.key.as_ref() == Some(key) && it.need != Need::Cancelled;
        self.tickets.iter().find(is_it).map(|ticket| ticket.id)
    }

    pub(super) fn join(&mut self, job: JobId, node: NodeId) -> Seat {
        let ticket = self.ticket(job);
        ticket.need = Need::Wanted;
        ticket.waiters.push(node);
        Seat { job, index: ticket.waiters.len() as u32 - 1 }
    }

    /// Frees `seat`, and returns the node that moves into it.
    pub(super) fn leave(&mut self, seat: Seat) -> Option<NodeId> {
        let ticket = self.ticket(seat.job);
        ticket.waiters.swap_remove(seat.index as usize);
        let moved = ticket.waiters.get(seat.index as usize).copied();
        match (ticket.waiters.is_empty(), ticket.key) {
            (true, Some(_)) => ticket.need = Need::Orphaned(None),
            (true, None) => self.cancel(seat.job),
            (false, _) => {}
        }
        moved
    }

    pub(super) fn cancel(&mut self, job: JobId) {
        if std::mem::replace(&mut self.ticket(job).need, Need::Cancelled) != Need::Cancelled {
            self.cancels.push(job);
        }
    }

    pub(super) fn poll_cancel(&mut self) -> Option<JobId> {
        self.cancels.pop()
    }

    /// An orphaned chore is short, and is left to finish.
    fn is_on_the_clock(ticket: &Ticket) -> bool {
        ticket.lane == Lane::Jobs && matches!(ticket.need, Need::Orphaned(_))
    }

    pub(super) fn needs_time(&self) -> bool {
        self.tickets.iter().any(Self::is_on_the_clock)
    }

    pub(super) fn tick(&mut self, now: Instant) -> Option<Instant> {
        let mut next = None;
        for ticket in self.tickets.iter_mut().filter(|ticket| Self::is_on_the_clock(ticket)) {
            let Need::Orphaned(since) = &mut ticket.need else { continue };
            match since.get_or_insert(now).checked_add(self.settings.grace) {
                Some(end) if end <= now => {
                    ticket.need = Need::Cancelled;
                    self.cancels.push(ticket.id);
                }
                end => next = next.into_iter().chain(end).min(),
            }
        }
        next
    }

    pub(super) fn cancel_orphans(&mut self) {
        for ticket in &mut self.tickets {
            if let Need::Orphaned(_) = ticket.need {
                ticket.need = Need::Cancelled;
                self.cancels.push(ticket.id);
            }
        }
    }
}
