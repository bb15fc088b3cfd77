//! Running a transformer's code: here, on a peer or on a worker.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};

use super::{JOB_LOG, JobRun, Runner, catch_panic, fault};
use crate::data::{Checksum, Value, convert};
use crate::job::{Outcome, Product, Redo};
use crate::operation::{Operation, Program, Work};
use crate::pins::Pins;
use crate::remote::OfferedJob;
use crate::shell;
use crate::status::{Event, Fault, Reason, is_transient};
use crate::store::Store;

impl JobRun<'_> {
    pub(super) fn work(
        &self,
        operation: &Operation,
        work: &Work,
        key: &Checksum,
        redo: Option<&Redo>,
    ) -> Outcome {
        let has_printed = AtomicBool::new(false);
        let (runner, cell) = (self.runner, self.cell);
        let on_output = |bytes: &[u8]| {
            has_printed.store(true, Relaxed);
            lock(&runner.running_logs).entry(*key).or_default().write(bytes);
            runner.tell(Event::Printed { cell, bytes });
        };
        let pins = Pins::new(&work.pins, &self.fetcher, self.cancel).showing(&on_output);
        let ready =
            if operation.is_shell() { self.fetcher.locate() } else { self.fetcher.preload() };
        let code = || catch_panic(|| self.execute((operation, key), work, &pins, redo));
        let result =
            ready.and_then(|()| self.observed(|| self.reason(operation, work, redo), code));
        if has_printed.load(Relaxed) {
            lock(&runner.running_logs).remove(key);
        }
        if let Ok(value) = &result {
            self.check_recovered(value.full_content(), Some(value), redo);
        }
        if let Some(interruption) = self.interruption() {
            return interruption;
        }
        if !result.as_ref().is_err_and(is_transient) {
            self.runner.ran.fetch_add(1, Relaxed);
        }
        match (result, redo) {
            (Ok(value), Some(Redo::Recover { result, .. }))
                if value.content() != (*result).into() =>
            {
                let message = format!(
                    "its result {:.12} is gone from the store, and running it again gave {:.12}, so \
                     it is not deterministic; retry it to accept a new result",
                    result.checksum,
                    value.checksum()
                );
                Outcome::Failed(Fault::with_log(Reason::Lost, message, pins.into_log()))
            }
            (Ok(value), _) => {
                let claim = self.storage.claim.get().cloned();
                Outcome::Made(Product { log: pins.into_log(), _claim: claim, ..value.into() })
            }
            (Err(error), _) => Outcome::Failed(fault(&error, pins.into_log())),
        }
    }

    /// Runs the code wherever there is room for it, and converts its result.
    fn execute(
        &self,
        job: (&Operation, &Checksum),
        work: &Work,
        pins: &Pins<'_>,
        redo: Option<&Redo>,
    ) -> Result<Value> {
        let Runner { store: Store { peers, .. }, places, workers, .. } = self.runner;
        let is_retry =
            matches!(redo, Some(Redo::Retry | Redo::Force)) || self.runner.retries_failures;
        let on_a_peer =
            || peers.run(&OfferedJob { cell: self.cell, work, pins, is_retry, route: self.route });
        // With no peers, the machine itself starts no more jobs than there are places.
        let here = |code: &dyn Fn() -> Result<Value>| {
            let _place = (!peers.is_empty()).then(|| places.take(self.cancel)).transpose()?;
            code()
        };
        let value = match &work.code {
            Program::Function(_, body) => here(&|| body(pins)),
            Program::Shell(environment) => {
                let script = || shell::transform(pins, environment);
                // A peer's job does not wait for a place here: its origin has others to try.
                let for_a_peer = || {
                    let _place = places.try_take()?;
                    let cell = ringport_common::text::printable(self.cell);
                    tracing::info!(target: JOB_LOG, %cell, "running a job for a peer");
                    Some(script())
                };
                let ran = match self.route {
                    [] => on_a_peer()
                        .or_else(|| self.run_once_here(job, redo, pins, || Some(here(&script)))),
                    _ => self.run_once_here(job, redo, pins, for_a_peer).or_else(on_a_peer),
                };
                ran.unwrap_or_else(|| Err(Error::new(Code::Busy, "there is no room")))
            }
            Program::Worker(name, version) => {
                let ran = self.run_once_here(job, redo, pins, || workers.run(name, version, pins));
                ran.or_else(on_a_peer).unwrap_or_else(|| {
                    let message =
                        format!("no worker is registered as `{name}`, version `{version}`");
                    Err(Error::new(Code::Unreachable, message))
                })
            }
        }?;
        value.check_size()?;
        let Some(kind) = work.result.filter(|&kind| kind != value.kind()) else { return Ok(value) };
        let load = |member| value.carried(member).or_else(|_| self.fetcher.load(member));
        convert(&value, kind, &load).map_err(|error| error.context("its result"))
    }

    /// Runs `code`, and tells the observer when it starts and ends.
    fn observed(
        &self,
        reason: impl FnOnce() -> Option<String>,
        code: impl FnOnce() -> Result<Value>,
    ) -> Result<Value> {
        if self.runner.observer.is_none() {
            return code();
        }
        self.runner.tell(Event::Started { cell: self.cell, reason: reason().as_deref() });
        let start = Instant::now();
        let result = code();
        let error =
            self.cancel.is_set().then(Error::cancelled).or_else(|| result.as_ref().err().cloned());
        self.runner.tell(Event::Ended {
            cell: self.cell,
            time: start.elapsed(),
            error: error.as_ref(),
        });
        result
    }
}

impl Runner {
    pub(super) fn tell(&self, event: Event<'_>) {
        if let Some(observer) = &self.observer {
            let _ = catch_unwind(AssertUnwindSafe(|| observer(event)));
        }
    }
}
