//! The lives of reactors.
//!
//! An instance is moved into the job that updates it and comes back with the outcome, so it needs
//! no lock, and no two of its methods can run at once.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Machine;
use super::node::{NodeId, Rule, State, Verdict};
use super::roster::{Lane, Purpose, Ticket};
use crate::data::{Content, Path, Value};
use crate::job::{Job, JobId, Outcome, Product, Reacted, Task, Turn};
use crate::limits::MAX_FEEDBACK;
use crate::plan::{React, Reaction};
use crate::status::{Fault, Reason};

pub(super) struct Live {
    reaction: Arc<Reaction>,
    instance: Option<Box<dyn React>>,
    update: Option<JobId>,
    /// The pins as it last knew them.
    seen: Vec<Content>,
    outputs: Option<Value>,
    /// How often it has edited in this epoch of the machine.
    feedback: (u64, u32),
}

/// No reactor starts while another is still to stop, since it may want the same port or file.
#[derive(Default)]
pub(super) struct Retirement {
    to_stop: Vec<Box<dyn React>>,
    jobs: usize,
    parked: BTreeSet<NodeId>,
}

impl Retirement {
    pub(super) fn is_done(&self) -> bool {
        self.jobs == 0 && self.to_stop.is_empty()
    }
}

impl Live {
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

    pub(super) fn is_free(&self) -> bool {
        self.update.is_none()
    }

    pub(super) fn outputs(&self) -> Option<Content> {
        self.outputs.as_ref().map(Value::content)
    }

    pub(super) fn begin(
        &mut self,
        pins: &[Content],
        issue: impl FnOnce(&[Content]) -> JobId,
    ) -> (JobId, Box<Turn>) {
        let instance = self.instance.take();
        let has_changed =
            |index: usize| instance.is_none() || self.seen.get(index) != pins.get(index);
        let names = self.reaction.pins.iter().enumerate();
        let changed =
            names.filter(|(index, _)| has_changed(*index)).map(|it| it.1.clone()).collect();
        let (reaction, outputs) = (Arc::clone(&self.reaction), self.outputs.clone());
        (*self.update.insert(issue(pins)), Box::new(Turn { reaction, instance, changed, outputs }))
    }

    /// Counts one more edit, and says whether that is too many.
    fn runs_away(&mut self, epoch: u64) -> bool {
        self.feedback = (epoch, if self.feedback.0 == epoch { self.feedback.1 + 1 } else { 1 });
        self.feedback.1 > MAX_FEEDBACK
    }
}

impl Machine {
    fn live(&mut self, id: NodeId) -> &mut Live {
        match &mut self.nodes[id].rule {
            Rule::React(live) => live,
            _ => unreachable!("the node is a reactor"),
        }
    }

    pub(super) fn resolve_reactor(&mut self, id: NodeId) {
        let node = &self.nodes[id];
        let is_current =
            |live: &Live| live.is_free() && self.operands(id).eq(live.seen.iter().copied());
        match (&node.rule, &node.last) {
            (Rule::React(live), Some(last)) if is_current(live) => self.conclude(id, last.clone()),
            _ => self.enqueue(id),
        }
    }

    pub(super) fn finish_update(&mut self, id: NodeId, ticket: &Ticket, reacted: Reacted) {
        let live = self.live(id);
        (live.update, live.instance) = (None, reacted.instance);
        let verdict = match reacted.outcome {
            Outcome::Made(Product { value: Some(outputs), .. }) => {
                live.seen = ticket.inputs.to_vec();
                live.outputs = Some(outputs.retyped(outputs.kind()));
                self.memory.keep(&outputs, false);
                // Edits that are refused are no change, or it would start again.
                let made = self.make_edits(id, &reacted.edits).map(|()| outputs.content());
                made.inspect_err(|_| self.live(id).seen = ticket.inputs.to_vec())
            }
            Outcome::Failed(fault) => {
                live.seen = ticket.inputs.to_vec();
                Err(fault)
            }
            outcome => {
                if live.instance.is_none() {
                    (live.outputs, self.nodes[id].last) = (None, None);
                }
                if let Outcome::Missing { holder, wanted } = outcome {
                    self.miss(id, holder, wanted);
                }
                return self.agenda.push_back(id);
            }
        };
        self.record(id, verdict);
    }

    /// After a fault, the next update starts afresh.
    pub(super) fn record(&mut self, id: NodeId, verdict: Verdict) {
        if verdict.is_err() {
            let live = self.live(id);
            live.outputs = None;
            let instance = live.instance.take();
            self.retirement.to_stop.extend(instance);
        }
        self.nodes[id].last = Some(verdict);
        self.agenda.push_back(id);
    }

    fn make_edits(&mut self, id: NodeId, edits: &[(usize, Value)]) -> Result<(), Arc<Fault>> {
        let mut effective = Vec::new();
        for (pin, value) in edits {
            let cell = self.nodes[id].inputs[*pin].node;
            let (now, new) = (self.nodes[cell].content(), value.content());
            // An edit that was made while the update ran is newer, and wins. The reactor takes its
            // own for made, so it is told of the other even if that is undone.
            let seen = mem::replace(&mut self.live(id).seen[*pin], new);
            if now == Some(seen) && seen != new {
                effective.push((cell, value));
            }
        }
        let epoch = self.epoch;
        if let Some(&(cell, _)) = effective.first()
            && self.live(id).runs_away(epoch)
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
            self.give(cell, Some(value.content()), &[Path::default()]);
        }
        Ok(())
    }

    pub(super) fn retire(&mut self, live: Live) {
        self.retirement.to_stop.extend(live.instance);
        if let Some(job) = live.update {
            self.retirement.jobs += 1;
            self.roster.ticket(job).purpose = Purpose::Retirement;
            self.roster.cancel(job);
        }
    }

    pub(super) fn poll_stop(&mut self) -> Option<Job> {
        if self.retirement.to_stop.is_empty() || !self.roster.make_room(Lane::Chores) {
            return None;
        }
        let task = Task::Stop(self.retirement.to_stop.pop()?);
        self.retirement.jobs += 1;
        let id = self.roster.issue(Lane::Chores, Purpose::Retirement, None, SmallVec::new());
        Some(Job { id, cell: "".into(), inputs: SmallVec::new(), task })
    }

    pub(super) fn finish_retirement(&mut self, outcome: Outcome) {
        self.retirement.jobs -= 1;
        if let Outcome::Reacted(reacted) = outcome {
            self.retirement.to_stop.extend(reacted.instance);
        }
        if self.retirement.is_done() {
            self.agenda.extend(mem::take(&mut self.retirement.parked));
        }
    }

    /// Holds back a due reactor that has to start, if another has to stop.
    pub(super) fn park(&mut self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        debug_assert_eq!(node.state, State::Pending);
        let must_wait = matches!(&node.rule, Rule::React(live) if live.instance.is_none())
            && !self.retirement.is_done();
        self.retirement.parked.extend(must_wait.then_some(id));
        must_wait
    }
}
