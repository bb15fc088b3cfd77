//! Jobs that nobody needs any more, on the fake clock.

use std::time::Duration;

use super::world::World;
use crate::data::Change;
use crate::job::Task;
use crate::machine::{Removal, Settings};
use crate::operation::Action;
use crate::run::Runner;
use crate::{Cell, Plan, Status, Transformer, Value};

/// `copy` hands on `accessor`, and its first job is out.
fn world(source: Value, accessor: &str) -> World {
    let settings =
        Settings { jobs: 1, light_jobs: 1, grace: Duration::from_secs(20), memory: 1 << 20 };
    let (mut world, mut plan) = (World::new(settings, Runner::default()), Plan::new());
    let copy = Transformer::function(|pins| pins.value("n")).input("n", accessor);
    plan.add("source", Cell::with(source)).unwrap().add("copy", copy).unwrap();
    world.machine.apply(plan, Removal::AllElse).unwrap();
    assert_eq!(world.jobs(), [(1, false)]);
    world
}

impl World {
    fn set(&mut self, accessor: &str, number: i64) {
        let write = self.draft(accessor, &Change::Value(number.into())).unwrap();
        self.machine.write(&[write]);
        self.poll();
    }

    /// Finishes the light jobs. Returns the input of each job that is out, and whether it is
    /// cancelled.
    fn jobs(&mut self) -> Vec<(i64, bool)> {
        let is_work = |task: &Task| matches!(task, Task::Compute { operation, .. } if matches!(operation.action, Action::Work(_)));
        self.poll();
        while let Some(light) =
            self.in_flight.iter().position(|it| !is_work(&it.job.as_ref().unwrap().task))
        {
            self.finish(light);
        }
        let jobs = self.in_flight.iter().map(|flight| {
            let input = flight.job.as_ref().unwrap().inputs[0].buffer.as_ref().unwrap();
            (serde_json::from_slice(input).unwrap(), flight.cancel.is_set())
        });
        jobs.collect()
    }

    fn finish(&mut self, index: usize) {
        self.advance(index);
        self.advance(index);
        self.poll();
    }

    fn holds(&self, number: i64) -> bool {
        self.machine.status("copy").unwrap() == Status::Ready(Value::from(number).content())
    }
}

#[test]
fn a_job_is_cancelled_when_its_grace_ends_and_that_is_not_cached() {
    let mut world = world(1.into(), "source");
    world.set("source", 2);
    assert_eq!(world.alarm, Some(world.now + Duration::from_secs(20)));
    world.wait(19);
    assert_eq!(world.jobs(), [(1, false), (2, false)]);
    world.wait(1);
    assert_eq!((world.jobs(), world.alarm), (vec![(1, true), (2, false)], None));

    world.finish(0);
    world.set("source", 1);
    assert_eq!(world.jobs(), [(2, false), (1, false)]);
}

#[test]
fn an_edit_that_is_undone_in_time_keeps_the_job() {
    let mut world = world(1.into(), "source");
    world.set("source", 2);
    world.wait(19);
    world.set("source", 1);
    world.wait(100);
    assert_eq!(world.jobs(), [(1, false), (2, true)]);
    world.finish(0);
    assert!(world.holds(1));
}

#[test]
fn a_job_that_ends_in_its_grace_is_cached() {
    let mut world = world(1.into(), "source");
    world.set("source", 2);
    world.finish(0);
    world.set("source", 1);
    assert!(world.holds(1));
}

#[test]
fn an_orphan_gives_way_to_a_needed_job() {
    let mut world = world(1.into(), "source");
    world.set("source", 2);
    world.set("source", 3);
    assert_eq!(world.jobs(), [(1, true), (2, false)]);
    world.finish(0);
    assert_eq!(world.jobs(), [(2, false), (3, false)]);
}

#[test]
fn an_edit_of_another_field_does_not_even_orphan_a_job() {
    let mut world = world(Value::json(&serde_json::json!({"x": 0, "y": 1})).unwrap(), "source.y");
    world.set("source.x", 5);
    assert_eq!((world.in_flight.len(), world.alarm), (1, None));
    world.finish(0);
    assert!(world.holds(1));
}
