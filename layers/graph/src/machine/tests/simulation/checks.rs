//! Holding the machine to the model.

use std::collections::BTreeMap;

use super::Run;
use crate::data::FullContent;
use crate::job::{Job, Task};
use crate::machine::Probe;
use crate::machine::tests::code::CLAMP;
use crate::machine::tests::model::{Accessor, Datum, Model, Spec};
use crate::operation::Action;
use crate::{Checksum, Status};

/// By cell, the value in each of its layouts, unless it is void.
pub(super) type Expected = BTreeMap<String, Option<[FullContent; 2]>>;

pub(super) struct Watcher {
    pub(super) probe: Probe,
    pub(super) accessor: Accessor,
    pub(super) loads: bool,
    /// Whether it last found the probe pending, and so looks again only when the machine reports a
    /// change.
    pub(super) waits: bool,
}

fn layouts(datum: Datum) -> [FullContent; 2] {
    [datum.value().full_content(), datum.reformatted().full_content()]
}

impl Run {
    pub(super) fn adopt(&mut self, model: Model) {
        self.expected =
            model.values().into_iter().map(|(cell, it)| (cell, it.map(layouts))).collect();
        self.model = model;
        self.reach("a nested macro", self.expected.keys().any(|it| it.matches('/').count() > 1));
    }

    /// Whether a reactor's edit is made depends on timing, so the model is told.
    pub(super) fn follow_reactors(&mut self) {
        for (_, cell, number) in self.edited() {
            let clamped = Datum::Int(number % CLAMP);
            let now = self.world.machine.authority(&cell).unwrap().content;
            if number >= CLAMP && now == Some(clamped.value().full_content()) {
                let mut model = self.model.clone();
                model.give(&cell, Some(clamped));
                self.adopt(model);
                self.reach("a reactor's edit", true);
            }
        }
    }

    /// Each reactor that edits an integer, with the cell and its value.
    fn edited(&self) -> Vec<(String, String, i64)> {
        let edited = self.model.specs().iter().filter_map(|(reactor, spec)| {
            let Spec::Reactor(_, Some(Accessor(cell, _))) = spec else { return None };
            let &Datum::Int(number) = self.model.given(cell)? else { return None };
            Some((reactor.clone(), cell.clone(), number))
        });
        edited.collect()
    }

    /// Follows every step.
    pub(super) fn check(&mut self) {
        let started = self.world.poll();
        let in_flight = &self.world.in_flight;
        for job in in_flight.iter().rev().take(started).flat_map(|flight| &flight.job) {
            self.say(format_args!("    {:?} starts for `{}`", job.id, job.cell));
            self.check_inputs(job);
        }
        let cancelled: Vec<_> =
            in_flight.iter().filter(|it| it.cancel.is_set()).map(|it| it.id).collect();
        self.calls.retain(|_, call| !cancelled.contains(&call.0));
        self.reach("a cancel", !cancelled.is_empty());
        let is_shared =
            self.world.machine.job_table.running_jobs().iter().any(|it| it.waiters.len() > 1);
        self.reach("a shared job", is_shared);

        self.world.machine.audit();
        for cell in self.world.machine.list() {
            let expected = self.expected.get(&cell.name);
            assert!(expected.is_some() || cell.status == Status::Pending, "{cell:?} is left over");
            self.check_status(&cell.name, &cell.status, expected.copied().flatten());
        }
        self.check_watchers();
    }

    /// A job starts on what the newest edit gives, so never on old and new together.
    fn check_inputs(&self, job: &Job) {
        let is_code = match &job.task {
            Task::Compute { operation, .. } => matches!(operation.action, Action::Work(_)),
            task => matches!(task, Task::React(_)),
        };
        let machine = &self.world.machine;
        // A part of an old subgraph that reads no pin may still run.
        if is_code && !machine.may_be_replaced(machine.entry(&job.cell).unwrap()) {
            let pins = self.model.pins(&job.cell).expect("a job has started with a void input");
            assert_eq!(pins.len(), job.inputs.len(), "{}", job.cell);
            for (pin, input) in pins.into_iter().zip(&job.inputs) {
                assert!(layouts(pin).contains(&input.content), "{} has a stale input", job.cell);
            }
        }
    }

    fn check_status(&self, name: &str, status: &Status, expected: Option<[FullContent; 2]>) {
        let is_right = match status {
            Status::Pending => true,
            Status::Ready(content) => expected.is_some_and(|it| it.contains(&(*content).into())),
            Status::Void(causes) => {
                !causes.is_empty() && (expected.is_none() || self.was_interrupted)
            }
        };
        assert!(is_right, "{name} is {status:?}, and should be {expected:?}");
    }

    fn check_watchers(&mut self) {
        let changed: Vec<_> =
            std::iter::from_fn(|| self.world.machine.poll_changed_probe()).collect();
        for index in 0..self.watchers.len() {
            let Watcher { probe, ref accessor, loads, waits } = self.watchers[index];
            let (status, name) = (self.world.machine.probe_status(probe), accessor.text());
            let is_pending = status == Status::Pending;
            if !is_pending {
                self.check_status(&name, &status, self.model.read(accessor).map(layouts));
            }
            assert!(is_pending || !waits || changed.contains(&probe), "{name} is not woken");
            if let (Status::Ready(content), true) = (status, loads) {
                let value = self.world.machine.value(probe).expect("a probe has lost its bytes");
                assert_eq!(Checksum::of(value.as_bytes()), content.checksum);
            }
            self.watchers[index].waits = is_pending;
        }
    }

    pub(super) fn check_at_rest(&self) {
        let cells = self.world.machine.list();
        assert!(cells.iter().all(|cell| cell.status != Status::Pending));
        assert!(cells.iter().map(|cell| &cell.name).eq(self.expected.keys()), "a cell is missing");
        for (reactor, cell, number) in self.edited() {
            let is_void = self.expected[&reactor].is_none();
            assert!(is_void || number < CLAMP, "{reactor} has not edited {cell}");
        }
    }
}
