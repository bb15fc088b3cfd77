//! Jobs going out, and coming back.
//!
//! It is nodes that queue, and a job exists only once it starts. So an edit has nothing queued to
//! take back, and a job always starts on the newest inputs.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::Machine;
use super::node::{NodeId, Rule};
use super::roster::{Lane, Need, Purpose, Ticket};
use crate::data::Content;
use crate::job::{Job, JobId, Outcome, Product, Task};
use crate::pins::Operand;

impl Machine {
    /// The next job to start. Call it after every action, until it gives none.
    pub(crate) fn poll_job(&mut self) -> Option<Job> {
        loop {
            if let Some(stop) = self.poll_stop() {
                return Some(stop);
            }
            if let Some(job) = self.poll_lane(Lane::Chores).or_else(|| self.poll_lane(Lane::Jobs)) {
                return Some(job);
            }
            if self.agenda.is_empty() && self.collapsed.is_empty() {
                return None;
            }
            self.propagate();
        }
    }

    /// The next job to cancel. It must still be given to [`Self::finish`].
    pub(crate) fn poll_cancel(&mut self) -> Option<JobId> {
        self.roster.poll_cancel()
    }

    /// Whether [`Self::tick`] has anything to do, so that the clock need not be read otherwise.
    pub(crate) fn needs_time(&self) -> bool {
        self.roster.needs_time()
    }

    /// Tells the time, after [`Self::poll_job`]. Returns when to tell it again.
    pub(crate) fn tick(&mut self, now: Instant) -> Option<Instant> {
        self.roster.tick(now)
    }

    /// Changes how many needed transformers and reactors run at once.
    pub(crate) fn allow_jobs(&mut self, jobs: usize) {
        self.roster.settings.jobs = jobs;
    }

    /// Takes the outcome of a job.
    pub(crate) fn finish(&mut self, job: JobId, outcome: Outcome) {
        let ticket = self.roster.redeem(job);
        ticket.waiters.iter().for_each(|&waiter| self.nodes[waiter].seat = None);
        match (ticket.purpose, outcome) {
            (Purpose::Update(id), Outcome::Reacted(it)) => self.finish_update(id, &ticket, *it),
            (Purpose::Retirement, outcome) => self.finish_retirement(outcome),
            _ if ticket.need == Need::Cancelled => {}
            (_, outcome) => self.deliver(&ticket, outcome),
        }
        self.propagate();
    }

    fn deliver(&mut self, ticket: &Ticket, outcome: Outcome) {
        let (verdict, log) = match outcome {
            Outcome::Made(Product { content, value, log, is_saved }) => {
                value.iter().for_each(|value| self.memory.keep(value, is_saved));
                (Ok(content), log)
            }
            Outcome::Failed(fault) => (Err(fault), None),
            Outcome::Planned(plan) => return self.expand(ticket.waiters[0], *plan),
            Outcome::Missing { holder, wanted } => {
                return ticket.waiters.iter().for_each(|&id| self.miss(id, holder, wanted));
            }
            Outcome::Reacted(_) | Outcome::Nothing => return self.agenda.extend(&ticket.waiters),
        };
        for &waiter in &ticket.waiters {
            self.nodes[waiter].redo = None;
            self.conclude(waiter, verdict.clone());
        }
        if let Some(key) = ticket.key
            && verdict.as_ref().err().is_none_or(|fault| fault.is_lasting())
        {
            self.memory.remember(key, verdict, log);
        }
    }

    fn lane(&self, id: NodeId) -> Option<Lane> {
        let node = self.nodes.get(id).filter(|node| node.is_due())?;
        match &node.rule {
            Rule::Given(_) | Rule::Pass => None,
            Rule::Load | Rule::Read(_) | Rule::Expand(_) => Some(Lane::Chores),
            Rule::Work(_) => Some(Lane::Jobs),
            Rule::React(live) => live.is_free().then_some(Lane::Jobs),
        }
    }

    pub(super) fn enqueue(&mut self, id: NodeId) {
        self.lane(id).into_iter().for_each(|lane| self.roster.enqueue(lane, id));
    }

    /// Gives a computation a cached outcome, or a share in a running job, if there is one.
    pub(super) fn reuse(&mut self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        let (Rule::Read(_) | Rule::Work(_), Some(key)) = (&node.rule, &node.key) else {
            return false;
        };
        if let Some(job) = self.roster.find(key) {
            self.nodes[id].seat = Some(self.roster.join(job, id));
        } else if let Some(verdict) = self.memory.recall(key) {
            self.nodes[id].redo = None;
            self.conclude(id, verdict);
        } else {
            return false;
        }
        true
    }

    pub(super) fn leave_job(&mut self, id: NodeId) {
        if let Some(seat) = self.nodes[id].seat.take()
            && let Some(moved) = self.roster.leave(seat)
        {
            self.nodes[moved].seat = Some(seat);
        }
    }

    fn poll_lane(&mut self, lane: Lane) -> Option<Job> {
        // A node that is on the agenda looks due before its key is known.
        while self.agenda.is_empty() {
            let id = self.roster.front(lane)?;
            if self.lane(id) != Some(lane) || self.reuse(id) || self.park(id) {
                self.roster.dequeue(lane);
            } else if self.roster.make_room(lane) {
                self.roster.dequeue(lane);
                return Some(self.start(id, lane));
            } else {
                break;
            }
        }
        None
    }

    fn start(&mut self, id: NodeId, lane: Lane) -> Job {
        let contents: SmallVec<[Content; 2]> = self.operands(id).collect();
        let operand =
            |&content: &Content| Operand { content, buffer: self.buffer(&content.checksum) };
        let inputs = contents.iter().map(operand).collect();
        let node = &mut self.nodes[id];
        let cell = Arc::clone(&self.entries[node.owner].name);
        let (task, key) = match (&mut node.rule, node.key) {
            (Rule::React(live), _) => {
                let turn = live.begin(&contents, |contents| {
                    self.roster.issue(lane, Purpose::Update(id), None, contents.into())
                });
                return Job { id: turn.0, cell, inputs, task: Task::React(turn.1) };
            }
            (Rule::Read(operation) | Rule::Work(operation), Some(key)) => {
                let (operation, redo) = (Arc::clone(operation), node.redo.clone());
                (Task::Compute { operation, key, redo }, Some(key))
            }
            (Rule::Expand(expansion), _) => (Task::Expand(Arc::clone(expansion)), None),
            _ => (Task::Load, None),
        };
        let job = self.roster.issue(lane, Purpose::ForWaiters, key, contents);
        node.seat = Some(self.roster.join(job, id));
        Job { id: job, cell, inputs, task }
    }
}
