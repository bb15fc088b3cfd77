//! Random graphs under random edits, with jobs that end in any order.
//!
//! After every step, each cell must be pending or hold what the model says, and the machine's
//! accounts must add up. Now and then the edits stop, and nothing may stay pending.
//!
//! `RINGPORT_SEEDS=17` replays a seed and prints its steps. `RINGPORT_SEEDS=0..100000` runs more.

mod checks;
mod edits;

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;
use ringport_common::sync::lock;
use tempfile::TempDir;

use self::checks::{Expected, Watcher};
use super::code::Shared;
use super::model::{Accessor, Model};
use super::world::World;
use crate::job::{JobId, Outcome, Task};
use crate::machine::Settings;
use crate::run::Runner;
use crate::store::Folder;
use crate::{Item, Reason};

const DEFAULT_SEEDS: &str = "0..32";
const ROUNDS: usize = 4;
const STEPS_IN_A_ROUND: usize = 120;
/// Steps in which a graph must come to rest.
const STEP_LIMIT: usize = 20_000;

/// What the seeds must reach between them, or the simulation no longer tests it.
const GOALS: [&str; 10] = [
    "a cancel",
    "a field computed from another",
    "a nested macro",
    "a reactor's edit",
    "a recovery",
    "a refused plan",
    "a retry",
    "a shared job",
    "an interruption",
    "missing bytes",
];

struct Run {
    rng: Rng,
    is_verbose: bool,
    settings: Settings,
    folder: Option<TempDir>,
    world: World,
    model: Model,
    expected: Expected,
    /// So that a plan can hold an item that is as it was.
    items: BTreeMap<String, Item>,
    code_state: Shared,
    watchers: Vec<Watcher>,
    /// Whether files vanish from the folder.
    is_lossy: bool,
    /// Whether a job has been interrupted since the last rest, so that any cell may be void.
    was_interrupted: bool,
    /// The calls whose outcomes must be cached, with their jobs and whether they failed.
    calls: BTreeMap<String, (JobId, bool)>,
    reached: BTreeMap<&'static str, u32>,
}

#[test]
fn every_cell_is_pending_or_right_and_no_job_runs_twice() {
    let chosen = std::env::var("RINGPORT_SEEDS").ok();
    let number = |text: &str| text.parse::<u64>().expect("RINGPORT_SEEDS is N or FROM..TO");
    let text = chosen.as_deref().unwrap_or(DEFAULT_SEEDS);
    let seeds = match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(text)..number(text) + 1,
    };
    let mut reached = BTreeMap::new();
    for seed in seeds {
        let mut run = Run::new(seed, !text.contains(".."));
        let played = catch_unwind(AssertUnwindSafe(|| run.play()));
        assert!(played.is_ok(), "replay it with RINGPORT_SEEDS={seed}");
        run.reached.iter().for_each(|(goal, times)| *reached.entry(*goal).or_insert(0) += times);
    }
    println!("{reached:?}");
    assert!(chosen.is_some() || reached.keys().eq(&GOALS), "only {reached:?} were reached");
}

impl Run {
    fn new(seed: u64, is_verbose: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let settings = Settings {
            jobs: rng.usize(1..4),
            light_jobs: rng.usize(1..4),
            grace: Duration::from_secs(20),
            memory: if seed.is_multiple_of(2) { 4 << 20 } else { rng.usize(..4000) },
        };
        let folder = matches!(seed % 8, 3 | 5..).then(|| tempfile::tempdir().unwrap());
        let (model, expected, items, code_state, watchers, calls, reached) = Default::default();
        Self {
            world: open(settings, folder.as_ref()),
            is_lossy: seed % 8 >= 5,
            was_interrupted: false,
            rng,
            is_verbose,
            settings,
            folder,
            model,
            expected,
            items,
            code_state,
            watchers,
            calls,
            reached,
        }
    }

    fn play(&mut self) {
        self.replace(true);
        self.check();
        for round in 0..ROUNDS {
            // In some rounds the edits outrun the jobs.
            let odds = self.rng.u8(2..12);
            for _ in 0..STEPS_IN_A_ROUND {
                match self.world.in_flight.is_empty() || self.rng.u8(..odds) == 0 {
                    true => self.act(),
                    false => self.advance(round == 1),
                }
                self.check();
            }
            self.rest();
            self.read_everything();
            if self.folder.is_some() && round % 2 == 0 {
                self.reopen();
            }
        }
        self.tear_down();
    }

    fn say(&self, step: fmt::Arguments<'_>) {
        if self.is_verbose {
            println!("{step}");
        }
    }

    fn reach(&mut self, goal: &'static str, is_reached: bool) {
        if is_reached {
            *self.reached.entry(goal).or_default() += 1;
        }
    }

    fn advance(&mut self, may_interrupt: bool) {
        let index = self.rng.usize(..self.world.in_flight.len());
        let (id, interrupts_next) =
            (self.world.in_flight[index].id, may_interrupt && self.rng.u8(..4) == 0);
        let flight = &self.world.in_flight[index];
        let is_update = matches!(flight.outcome, Some(Outcome::Reacted(_)));
        let is_missing = matches!(flight.outcome, Some(Outcome::Missing { .. }));
        let is_redone = matches!(&flight.job, Some(job) if matches!(job.task, Task::Compute { redo: Some(_), .. }));
        self.say(format_args!("{id:?} {}", if flight.job.is_some() { "runs" } else { "ends" }));
        self.reach("missing bytes", is_missing);
        self.reach("a recovery", is_redone && self.is_lossy);

        lock(&self.code_state).interrupts_next = interrupts_next;
        self.world.advance(index);
        let is_interrupted =
            interrupts_next && !std::mem::take(&mut lock(&self.code_state).interrupts_next);
        self.was_interrupted |= is_interrupted;
        self.reach("an interruption", is_interrupted);
        let call = lock(&self.code_state).call.take();
        if let Some((call, has_failed)) = call.filter(|_| self.keeps_results()) {
            let is_new = self.calls.insert(call.clone(), (id, has_failed)).is_none();
            assert!(is_new, "{call} has run twice");
        }
        if is_update {
            self.follow_reactors();
        }
    }

    fn keeps_results(&self) -> bool {
        !self.is_lossy && (self.folder.is_some() || self.settings.memory > 1 << 20)
    }

    fn drain(&mut self) {
        for _ in 0..STEP_LIMIT {
            self.check();
            if self.world.in_flight.is_empty() {
                return assert!(self.world.machine.is_idle(), "a node is pending with no job out");
            }
            self.advance(false);
        }
        panic!("the graph does not come to rest");
    }

    fn rest(&mut self) {
        self.say(format_args!("rest"));
        self.drain();
        self.world.machine.retry(None, |reason| reason == Reason::Interrupted).unwrap();
        self.drain();
        self.was_interrupted = false;
        self.check();
        self.check_at_rest();
    }

    /// Every value must be there to load, whatever has been evicted or lost.
    fn read_everything(&mut self) {
        let watched = self.watchers.len();
        for (cell, place) in self.model.specs().keys().flat_map(|it| [(it, ""), (it, "b")]) {
            let accessor = Accessor(cell.clone(), place);
            let probe = self.world.machine.probe(&accessor.text(), true).unwrap();
            self.watchers.push(Watcher { probe, accessor, loads: true, waits: false });
        }
        self.drain();
        self.watchers.drain(watched..).for_each(|it| self.world.machine.release(it.probe));
    }

    fn tear_down(&mut self) {
        self.say(format_args!("tear down"));
        for _ in 0..3 {
            self.act();
            self.check();
        }
        self.world.machine.tear_down();
        self.adopt(Model::default());
        self.drain();
        self.watchers.drain(..).for_each(|watcher| self.world.machine.release(watcher.probe));
        self.world.machine.audit_empty(self.settings.memory + 1000);
        let code_state = lock(&self.code_state);
        assert_eq!(code_state.starts, code_state.stops, "reactors that were started, and stopped");
    }

    /// As another process would find the folder: with results, and none of their bytes in memory.
    fn reopen(&mut self) {
        let (specs, items) = (self.model.specs().clone(), self.items.clone());
        let specs: Vec<_> = specs.into_iter().map(|(cell, spec)| (cell, spec, false)).collect();
        for loses in [false, self.is_lossy] {
            self.tear_down();
            self.world = open(self.settings, self.folder.as_ref());
            self.items.clone_from(&items);
            if loses {
                self.lose_files();
            }
            self.calls.values_mut().for_each(|call| call.0 = JobId(0));
            self.apply(specs.clone(), true);
            self.read_everything();
        }
    }
}

fn open(settings: Settings, folder: Option<&TempDir>) -> World {
    let mut runner = Runner::default();
    runner.store.folder = folder.map(|folder| Folder::open(folder.path(), u64::MAX).unwrap());
    World::new(settings, runner)
}
