//! The running jobs, the nodes that wait for them, and the nodes that wait to start one.
//!
//! A job that nobody waits for is an orphan. It runs on for the grace period, since the edit that
//! orphaned it is often undone, or turns out to change nothing. Orphans must not hold up needed
//! jobs, so they have as many places again, and the oldest is cancelled when those run out.

use std::collections::VecDeque;
use std::time::Instant;

use smallvec::SmallVec;

use super::Settings;
use super::node::NodeId;
use crate::data::{Checksum, FullContent};
use crate::job::JobId;

/// Which limit a job counts against. Light jobs have a limit of their own, since it can take one to
/// learn that a long job is still needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum JobClass {
    /// Expressions, loads, macros and the stopping of reactors.
    Light,
    /// Transformers and the updates of reactors.
    Heavy,
}

/// A node's place among the waiters of a job.
#[derive(Clone, Copy)]
pub(super) struct WaiterSlot {
    job: JobId,
    index: u32,
}

/// A job that has been handed out, and whose outcome has not come back.
pub(super) struct RunningJob {
    pub(super) id: JobId,
    /// The cache key, if the job is a computation. Other nodes with that key share the job.
    pub(super) key: Option<Checksum>,
    pub(super) inputs: SmallVec<[FullContent; 2]>,
    pub(super) waiters: SmallVec<[NodeId; 2]>,
    pub(super) purpose: Purpose,
    pub(super) need: Need,
    class: JobClass,
}

/// What a job's outcome is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The outcome goes to the nodes that wait for the job.
    ForWaiters,
    /// The job updates this reactor. It goes on whatever happens to the inputs, so the reactor is
    /// not one of its waiters.
    Update(NodeId),
    /// The job stops a reactor, or updates one that has been removed.
    Stop,
}

/// Whether a job is still needed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Need {
    Wanted,
    /// No node has waited for the job since this instant, which is `None` until the next tick.
    Orphaned(Option<Instant>),
    Cancelled,
}

pub(super) struct JobTable {
    pub(super) settings: Settings,
    /// A plain list will do, since the settings keep the running jobs few.
    running_jobs: Vec<RunningJob>,
    /// For each class, the nodes that wait to start a job. One may have stopped being due since it
    /// was queued, which is checked when it reaches the front.
    queues: [VecDeque<NodeId>; 2],
    /// For each node id, whether it is in each queue. This outlives the node, so that an id which
    /// is used again is not queued twice.
    is_queued: Vec<[bool; 2]>,
    /// The jobs that the driver has yet to be told to cancel.
    cancels: Vec<JobId>,
    /// The number of the last job.
    issued: u64,
}

impl JobTable {
    pub(super) fn new(settings: Settings) -> Self {
        let (running_jobs, queues, is_queued, cancels) = Default::default();
        Self { settings, running_jobs, queues, is_queued, cancels, issued: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.running_jobs.is_empty()
    }

    pub(super) fn running_jobs(&self) -> &[RunningJob] {
        &self.running_jobs
    }

    pub(super) fn get_mut(&mut self, job: JobId) -> &mut RunningJob {
        self.running_jobs.iter_mut().find(|running| running.id == job).expect("the job is out")
    }

    pub(super) fn count_running(&self, class: JobClass) -> usize {
        self.running_jobs.iter().filter(|running| running.class == class).count()
    }

    pub(super) fn enqueue(&mut self, class: JobClass, node: NodeId) {
        if self.is_queued.len() <= node.index() {
            self.is_queued.resize(node.index() + 1, [false; 2]);
        }
        if !std::mem::replace(&mut self.is_queued[node.index()][class as usize], true) {
            self.queues[class as usize].push_back(node);
        }
    }

    pub(super) fn front(&self, class: JobClass) -> Option<NodeId> {
        self.queues[class as usize].front().copied()
    }

    pub(super) fn dequeue(&mut self, class: JobClass) {
        if let Some(node) = self.queues[class as usize].pop_front() {
            self.is_queued[node.index()][class as usize] = false;
        }
    }

    /// Whether a job may start. If only orphans are in its way, one of them is cancelled.
    pub(super) fn make_room(&mut self, class: JobClass) -> bool {
        let count = self.count_running(class);
        if class == JobClass::Light {
            return count < self.settings.light_jobs;
        }
        let jobs = || self.running_jobs.iter().filter(|running| running.class == JobClass::Heavy);
        if jobs().filter(|running| running.need == Need::Wanted).count() >= self.settings.jobs {
            return false;
        }
        let has_room = count < 2 * self.settings.jobs;
        if !has_room && jobs().all(|running| running.need != Need::Cancelled) {
            let since = |running: &RunningJob| match running.need {
                Need::Orphaned(since) => Some((since.is_none(), since, running.id.0)),
                _ => None,
            };
            if let Some((.., oldest)) = jobs().filter_map(since).min() {
                self.cancel(JobId(oldest));
            }
        }
        has_room
    }

    pub(super) fn insert(
        &mut self,
        class: JobClass,
        purpose: Purpose,
        key: Option<Checksum>,
        inputs: SmallVec<[FullContent; 2]>,
    ) -> JobId {
        self.issued += 1;
        let (id, waiters) = (JobId(self.issued), SmallVec::new());
        self.running_jobs.push(RunningJob {
            id,
            key,
            inputs,
            waiters,
            purpose,
            need: Need::Wanted,
            class,
        });
        id
    }

    pub(super) fn remove(&mut self, job: JobId) -> RunningJob {
        let index = self.running_jobs.iter().position(|running| running.id == job);
        self.running_jobs.swap_remove(index.expect("the job is out"))
    }

    /// The job that is computing `key`.
    pub(super) fn find(&self, key: &Checksum) -> Option<JobId> {
        let is_it = |it: &&RunningJob| it.key.as_ref() == Some(key) && it.need != Need::Cancelled;
        self.running_jobs.iter().find(is_it).map(|running| running.id)
    }

    /// Adds `node` to the waiters of `job`, which is then needed even if it was an orphan.
    pub(super) fn join(&mut self, job: JobId, node: NodeId) -> WaiterSlot {
        let running = self.get_mut(job);
        running.need = Need::Wanted;
        running.waiters.push(node);
        WaiterSlot { job, index: running.waiters.len() as u32 - 1 }
    }

    /// Takes a waiter off its job, and returns the node that moves into its slot. A job with no
    /// waiter left becomes an orphan if its outcome can be cached, and is cancelled otherwise.
    pub(super) fn leave(&mut self, waiter_slot: WaiterSlot) -> Option<NodeId> {
        let running = self.get_mut(waiter_slot.job);
        running.waiters.swap_remove(waiter_slot.index as usize);
        let moved = running.waiters.get(waiter_slot.index as usize).copied();
        match (running.waiters.is_empty(), running.key) {
            (true, Some(_)) => running.need = Need::Orphaned(None),
            (true, None) => self.cancel(waiter_slot.job),
            (false, _) => {}
        }
        moved
    }

    pub(super) fn cancel(&mut self, job: JobId) {
        if std::mem::replace(&mut self.get_mut(job).need, Need::Cancelled) != Need::Cancelled {
            self.cancels.push(job);
        }
    }

    pub(super) fn poll_cancel(&mut self) -> Option<JobId> {
        self.cancels.pop()
    }

    /// Whether a job's grace period is running. An orphaned light job has none, and is left to
    /// finish.
    fn is_in_grace_period(running: &RunningJob) -> bool {
        running.class == JobClass::Heavy && matches!(running.need, Need::Orphaned(_))
    }

    pub(super) fn needs_time(&self) -> bool {
        self.running_jobs.iter().any(Self::is_in_grace_period)
    }

    /// Cancels the orphans whose grace period has ended, and returns when the next one ends.
    pub(super) fn tick(&mut self, now: Instant) -> Option<Instant> {
        let mut next = None;
        for running in
            self.running_jobs.iter_mut().filter(|running| Self::is_in_grace_period(running))
        {
            let Need::Orphaned(since) = &mut running.need else { continue };
            match since.get_or_insert(now).checked_add(self.settings.grace) {
                Some(end) if end <= now => {
                    running.need = Need::Cancelled;
                    self.cancels.push(running.id);
                }
                end => next = next.into_iter().chain(end).min(),
            }
        }
        next
    }

    pub(super) fn cancel_orphans(&mut self) {
        for running in &mut self.running_jobs {
            if let Need::Orphaned(_) = running.need {
                running.need = Need::Cancelled;
                self.cancels.push(running.id);
            }
        }
    }
}
