//! A machine whose jobs and clock move only when a test moves them.

use std::time::{Duration, Instant};

use ringport_wire::Result;

use crate::data::{Change, Draft, Value, invalid, split_accessor};
use crate::job::{Job, JobId, Outcome};
use crate::machine::{Machine, Settings, Write};
use crate::pins::Cancel;
use crate::run::Runner;

pub(super) struct World {
    pub(super) machine: Machine,
    pub(super) runner: Runner,
    pub(super) in_flight: Vec<JobInFlight>,
    pub(super) now: Instant,
    /// When the machine wants to be told the time again.
    pub(super) alarm: Option<Instant>,
}

/// A job that is out. Its code runs in one step, and the machine hears of it in another.
pub(super) struct JobInFlight {
    pub(super) id: JobId,
    pub(super) job: Option<Job>,
    pub(super) outcome: Option<Outcome>,
    pub(super) cancel: Cancel,
}

impl World {
    pub(super) fn new(settings: Settings, runner: Runner) -> Self {
        let machine = Machine::new(settings);
        Self { machine, runner, in_flight: Vec::new(), now: Instant::now(), alarm: None }
    }

    /// Does what a driver must after an action. Returns how many of the last jobs in flight are
    /// new.
    pub(super) fn poll(&mut self) -> usize {
        let old = self.in_flight.len();
        while let Some(job) = self.machine.poll_job() {
            let cancel = Cancel::default();
            self.in_flight.push(JobInFlight { id: job.id, job: Some(job), outcome: None, cancel });
        }
        self.alarm = self.machine.needs_time().then(|| self.machine.tick(self.now)).flatten();
        while let Some(id) = self.machine.poll_cancel() {
            self.in_flight.iter().find(|flight| flight.id == id).unwrap().cancel.set();
        }
        self.in_flight.len() - old
    }

    pub(super) fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
    }

    /// Runs the code of a job, or reports its outcome if it has run.
    pub(super) fn advance(&mut self, index: usize) {
        let flight = &mut self.in_flight[index];
        if let Some(job) = flight.job.take() {
            let buffers = std::sync::Mutex::new(&mut self.machine);
            let in_memory = |checksum: &_| buffers.lock().unwrap().buffer(checksum);
            flight.outcome = Some(self.runner.run(job, &flight.cancel, &in_memory));
        } else {
            let flight = self.in_flight.remove(index);
            self.machine.finish(flight.id, flight.outcome.unwrap());
        }
    }

    /// What a change would write.
    pub(super) fn draft(&self, accessor: &str, change: &Change) -> Result<Write> {
        let (cell, path) = split_accessor(accessor)?;
        let base = self.machine.authority(cell)?;
        let mut draft = Draft::new(base.kind, base.content);
        draft.change(&path, change, &|content| {
            let buffer = self.machine.buffer(&content.checksum);
            Ok(Value::known(content, buffer.ok_or_else(|| invalid("what was set is lost"))?))
        })?;
        let (content, value, changed) = draft.finish()?;
        Ok(Write { cell: cell.into(), content, value, changed })
    }
}
