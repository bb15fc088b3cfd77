//! Starting, updating and stopping reactors.
//!
//! An instance is moved into the job that updates it and comes back with the outcome, so it needs
//! no lock, and no two of its methods can run at once.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Machine;
use super::job_table::{JobClass, Purpose, RunningJob};
use super::node::{NodeId, NodeResult, Rule, State};
use crate::data::{FullContent, Path, Value};
use crate::job::{Job, JobId, Outcome, Product, Reacted, Task, UpdateTask};
use crate::limits::MAX_FEEDBACK;
use crate::plan::{React, Reaction};
use crate::status::{Fault, Reason};

/// What the machine keeps for one reactor.
pub(super) struct ReactorState {
    reaction: Arc<Reaction>,
    /// The instance, unless it has not started or is away in an update.
    instance: Option<Box<dyn React>>,
    /// The job that is updating the reactor.
    update: Option<JobId>,
    /// The contents of the pins, as the instance last knew them.
    seen: Vec<FullContent>,
    outputs: Option<Value>,
    /// An epoch of the machine, and how many of the reactor's updates have edited a cell in it.
    feedback: (u64, u32),
}

/// The reactors that have yet to stop. No reactor starts while another is still to stop, since it
/// may want the same port or file.
#[derive(Default)]
pub(super) struct PendingStops {
    to_stop: Vec<Box<dyn React>>,
    /// The running jobs that stop a reactor, or that update one which has been removed.
    jobs: usize,
    /// The reactors that wait to start.
    parked: BTreeSet<NodeId>,
}

impl PendingStops {
    pub(super) fn is_done(&self) -> bool {
        self.jobs == 0 && self.to_stop.is_empty()
    }
}

impl ReactorState {
    pub(super) fn new(reaction: Arc<Reaction>) -> Self {
        Self {
            reaction,
            instance: None,
            update: None,
            seen: Vec::new(),
            outputs: None,
            feedback: (0, 0),
        }
    }

    /// Whether no update is running.
    pub(super) fn is_free(&self) -> bool {
        self.update.is_none()
    }

    pub(super) fn outputs(&self) -> Option<FullContent> {
        self.outputs.as_ref().map(Value::full_content)
    }

    /// Moves the instance into an update on `pins`. `start_job` registers the job and gives its id.
    pub(super) fn begin(
        &mut self,
        pins: &[FullContent],
        start_job: impl FnOnce(&[FullContent]) -> JobId,
    ) -> (JobId, Box<UpdateTask>) {
        let instance = self.instance.take();
        let has_changed =
            |index: usize| instance.is_none() || self.seen.get(index) != pins.get(index);
        let names = self.reaction.pins.iter().enumerate();
        let changed =
            names.filter(|(index, _)| has_changed(*index)).map(|it| it.1.clone()).collect();
        let (reaction, outputs) = (Arc::clone(&self.reaction), self.outputs.clone());
        (
            *self.update.insert(start_job(pins)),
            Box::new(UpdateTask { reaction, instance, changed, outputs }),
        )
    }

    /// Counts one more edit, and says whether that is too many.
    fn exceeds_feedback_limit(&mut self, epoch: u64) -> bool {
        self.feedback = (epoch, if self.feedback.0 == epoch { self.feedback.1 + 1 } else { 1 });
        self.feedback.1 > MAX_FEEDBACK
    }
}

impl Machine {
    fn reactor(&mut self, id: NodeId) -> &mut ReactorState {
        match &mut self.nodes[id].rule {
            Rule::React(reactor) => reactor,
            _ => unreachable!("the node is a reactor"),
        }
    }

    pub(super) fn resolve_reactor(&mut self, id: NodeId) {
        let node = &self.nodes[id];
        let is_current = |reactor: &ReactorState| {
            reactor.is_free() && self.operands(id).eq(reactor.seen.iter().copied())
        };
        match (&node.rule, &node.last) {
            (Rule::React(reactor), Some(last)) if is_current(reactor) => {
                self.conclude(id, last.clone())
            }
            _ => self.enqueue(id),
        }
    }

    pub(super) fn finish_update(&mut self, id: NodeId, running: &RunningJob, reacted: Reacted) {
        let reactor = self.reactor(id);
        (reactor.update, reactor.instance) = (None, reacted.instance);
        let result = match reacted.outcome {
            Outcome::Made(Product { value: Some(outputs), .. }) => {
                reactor.seen = running.inputs.to_vec();
                reactor.outputs = Some(outputs.retyped(outputs.kind()));
                self.memory.keep(&outputs, false);
                // If the edits are refused, the pins must count as unchanged, or the reactor would
                // start again.
                let made = self.make_edits(id, &reacted.edits).map(|()| outputs.full_content());
                made.inspect_err(|_| self.reactor(id).seen = running.inputs.to_vec())
            }
            Outcome::Failed(fault) => {
                reactor.seen = running.inputs.to_vec();
                Err(fault)
            }
            outcome => {
                if reactor.instance.is_none() {
                    (reactor.outputs, self.nodes[id].last) = (None, None);
                }
                if let Outcome::Missing { holder, wanted } = outcome {
                    self.handle_missing(id, holder, wanted);
                }
                return self.to_settle.push_back(id);
            }
        };
        self.record_update(id, result);
    }

    /// Keeps the result of a reactor's update. After a fault the instance is stopped, so the next
    /// update starts afresh.
    pub(super) fn record_update(&mut self, id: NodeId, result: NodeResult) {
        if result.is_err() {
            let reactor = self.reactor(id);
            reactor.outputs = None;
            let instance = reactor.instance.take();
            self.stops.to_stop.extend(instance);
        }
        self.nodes[id].last = Some(result);
        self.to_settle.push_back(id);
    }

    fn make_edits(&mut self, id: NodeId, edits: &[(usize, Value)]) -> Result<(), Arc<Fault>> {
        let mut effective = Vec::new();
        for (pin, value) in edits {
            let cell = self.nodes[id].inputs[*pin].node;
            let (now, new) = (self.nodes[cell].content(), value.full_content());
            // An edit that was made while the update ran is newer, and wins. The reactor believes
            // that its own edit was made, so it is told of a change even if the other edit is
            // undone.
            let seen = mem::replace(&mut self.reactor(id).seen[*pin], new);
            if now == Some(seen) && seen != new {
                effective.push((cell, value));
            }
        }
        let epoch = self.epoch;
        if let Some(&(cell, _)) = effective.first()
            && self.reactor(id).exceeds_feedback_limit(epoch)
        {
            let cell = &self.entries[self.nodes[cell].owner].name;
            let message = format!(
                "runaway feedback: it has edited `{cell}` {MAX_FEEDBACK} times, and the graph has \
                 not come to rest"
            );
            return Err(Fault::new(Reason::Runaway, message));
        }
        for (cell, value) in effective {
            self.memory.keep(value, false);
            self.set_given(cell, Some(value.full_content()), &[Path::default()]);
        }
        Ok(())
    }

    /// Has a removed reactor stopped. If an update is running, that is cancelled and awaited first.
    pub(super) fn stop_reactor(&mut self, reactor: ReactorState) {
        self.stops.to_stop.extend(reactor.instance);
        if let Some(job) = reactor.update {
            self.stops.jobs += 1;
            self.job_table.get_mut(job).purpose = Purpose::Stop;
            self.job_table.cancel(job);
        }
    }

    pub(super) fn poll_stop(&mut self) -> Option<Job> {
        if self.stops.to_stop.is_empty() || !self.job_table.make_room(JobClass::Light) {
            return None;
        }
        let task = Task::Stop(self.stops.to_stop.pop()?);
        self.stops.jobs += 1;
        let id = self.job_table.insert(JobClass::Light, Purpose::Stop, None, SmallVec::new());
        Some(Job { id, cell: "".into(), inputs: SmallVec::new(), task })
    }

    pub(super) fn finish_stop(&mut self, outcome: Outcome) {
        self.stops.jobs -= 1;
        if let Outcome::Reacted(reacted) = outcome {
            self.stops.to_stop.extend(reacted.instance);
        }
        if self.stops.is_done() {
            self.to_settle.extend(mem::take(&mut self.stops.parked));
        }
    }

    /// Holds back a due reactor that has to start, if another has to stop. Returns whether it did.
    pub(super) fn park(&mut self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        debug_assert_eq!(node.state, State::Pending);
        let must_wait = matches!(&node.rule, Rule::React(reactor) if reactor.instance.is_none())
            && !self.stops.is_done();
        self.stops.parked.extend(must_wait.then_some(id));
        must_wait
    }
}
