//! Starting jobs, and taking their outcomes.
//!
//! The queues hold nodes and not jobs: a job exists only once it starts. So an edit has nothing
//! queued to take back, and a job always starts on the newest inputs.

use std::sync::Arc;
use std::time::Instant;

use smallvec::SmallVec;

use super::Machine;
use super::job_table::{JobClass, Need, Purpose, RunningJob};
use super::node::{NodeId, Rule};
use crate::data::FullContent;
use crate::job::{Job, JobId, Outcome, Product, Redo, Task};
use crate::pins::Operand;

impl Machine {
    /// The next job to start. Call it after every action, until it gives none.
    pub(crate) fn poll_job(&mut self) -> Option<Job> {
        loop {
            if let Some(stop) = self.poll_stop() {
                return Some(stop);
            }
            if let Some(job) =
                self.poll_class(JobClass::Light).or_else(|| self.poll_class(JobClass::Heavy))
            {
                return Some(job);
            }
            if self.to_settle.is_empty() && self.void_macros.is_empty() {
                return None;
            }
            self.propagate();
        }
    }

    /// The next job to cancel. It must still be given to [`Self::finish`].
    pub(crate) fn poll_cancel(&mut self) -> Option<JobId> {
        self.job_table.poll_cancel()
    }

    /// Whether [`Self::tick`] has anything to do, so that the clock need not be read otherwise.
    pub(crate) fn needs_time(&self) -> bool {
        self.job_table.needs_time()
    }

    /// Tells the time, after [`Self::poll_job`]. Returns when to tell it again.
    pub(crate) fn tick(&mut self, now: Instant) -> Option<Instant> {
        self.job_table.tick(now)
    }

    /// Changes how many needed transformers and reactors run at once.
    pub(crate) fn allow_jobs(&mut self, jobs: usize) {
        self.job_table.settings.jobs = jobs;
    }

    /// Takes the outcome of a job.
    pub(crate) fn finish(&mut self, job: JobId, outcome: Outcome) {
        let running = self.job_table.remove(job);
        running.waiters.iter().for_each(|&waiter| self.nodes[waiter].waiter_slot = None);
        match (running.purpose, outcome) {
            (Purpose::Update(id), Outcome::Reacted(it)) => self.finish_update(id, &running, *it),
            (Purpose::Stop, outcome) => self.finish_stop(outcome),
            _ if running.need == Need::Cancelled => {}
            (_, outcome) => self.deliver(&running, outcome),
        }
        self.propagate();
    }

    fn deliver(&mut self, running: &RunningJob, outcome: Outcome) {
        let (result, log) = match outcome {
            Outcome::Made(Product { content, value, log, is_saved, .. }) => {
                if let Some(value) = &value {
                    self.memory.keep(value, is_saved);
                }
                (Ok(content), log)
            }
            Outcome::Failed(fault) => (Err(fault), None),
            Outcome::Planned(plan) => return self.expand(running.waiters[0], *plan),
            Outcome::Missing { holder, wanted } => {
                return running
                    .waiters
                    .iter()
                    .for_each(|&id| self.handle_missing(id, holder, wanted));
            }
            Outcome::Reacted(_) | Outcome::Nothing => {
                return self.to_settle.extend(&running.waiters);
            }
        };
        for &waiter in &running.waiters {
            self.nodes[waiter].redo = None;
            self.conclude(waiter, result.clone());
        }
        if let Some(key) = running.key
            && result.as_ref().err().is_none_or(|fault| fault.is_lasting())
        {
            self.memory.remember(key, result, log);
        }
    }

    /// The class of the job that a node needs, or `None` if it cannot start one.
    fn class_of(&self, id: NodeId) -> Option<JobClass> {
        let node = self.nodes.get(id).filter(|node| node.is_due())?;
        match &node.rule {
            Rule::Given(_) | Rule::Pass | Rule::Member(_) => None,
            Rule::Load | Rule::Read(_) | Rule::Expand(_) => Some(JobClass::Light),
            Rule::Work(_) => Some(JobClass::Heavy),
            Rule::React(reactor) => reactor.is_free().then_some(JobClass::Heavy),
        }
    }

    pub(super) fn enqueue(&mut self, id: NodeId) {
        if let Some(class) = self.class_of(id) {
            self.job_table.enqueue(class, id);
        }
    }

    /// Gives a computation a cached outcome, or a share in a running job, if there is one.
    pub(super) fn reuse(&mut self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        let (Rule::Read(_) | Rule::Work(_), Some(key)) = (&node.rule, &node.key) else {
            return false;
        };
        if matches!(node.redo.as_deref(), Some(Redo::Force)) {
            return false;
        } else if let Some(job) = self.job_table.find(key) {
            self.nodes[id].waiter_slot = Some(self.job_table.join(job, id));
        } else if let Some(result) = self.memory.recall(key) {
            self.nodes[id].redo = None;
            self.conclude(id, result);
        } else {
            return false;
        }
        true
    }

    pub(super) fn leave_job(&mut self, id: NodeId) {
        if let Some(waiter_slot) = self.nodes[id].waiter_slot.take()
            && let Some(moved) = self.job_table.leave(waiter_slot)
        {
            self.nodes[moved].waiter_slot = Some(waiter_slot);
        }
    }

    fn poll_class(&mut self, class: JobClass) -> Option<Job> {
        // A node that is in `to_settle` looks due before its key is known.
        while self.to_settle.is_empty() {
            let id = self.job_table.front(class)?;
            if self.class_of(id) != Some(class) || self.reuse(id) || self.park(id) {
                self.job_table.dequeue(class);
            } else if self.job_table.make_room(class) {
                self.job_table.dequeue(class);
                return Some(self.start(id, class));
            } else {
                break;
            }
        }
        None
    }

    fn start(&mut self, id: NodeId, class: JobClass) -> Job {
        let contents: SmallVec<[FullContent; 2]> = self.operands(id).collect();
        let operand =
            |&content: &FullContent| Operand { content, buffer: self.buffer(&content.checksum) };
        let inputs = contents.iter().map(operand).collect();
        let node = &mut self.nodes[id];
        let cell = Arc::clone(&self.entries[node.owner].name);
        let (task, key) = match (&mut node.rule, node.key) {
            (Rule::React(reactor), _) => {
                let (job, update) = reactor.begin(&contents, |contents| {
                    self.job_table.insert(class, Purpose::Update(id), None, contents.into())
                });
                return Job { id: job, cell, inputs, task: Task::React(update) };
            }
            (Rule::Read(operation) | Rule::Work(operation), Some(key)) => {
                let (operation, redo) = (Arc::clone(operation), node.redo.clone());
                (Task::Compute { operation, key, redo }, Some(key))
            }
            (Rule::Expand(expansion), _) => (Task::Expand(Arc::clone(expansion)), None),
            _ => (Task::Load, None),
        };
        let job = self.job_table.insert(class, Purpose::ForWaiters, key, contents);
        node.waiter_slot = Some(self.job_table.join(job, id));
        Job { id: job, cell, inputs, task }
    }
}
