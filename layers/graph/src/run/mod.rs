//! Doing what the machine asks. Everything here runs outside its lock, and may block.

mod missing;
mod parsed;
mod places;
mod react;
mod read;
#[cfg(feature = "schemas")]
mod schema;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ringport_wire::{Code, Error, Result};

use self::parsed::ParseCache;
pub(super) use self::places::Places;
use super::data::{Checksum, Content, Value, convert};
use super::job::{Job, Outcome, Product, Redo, Task};
use super::limits::{CHEAP_EXPRESSION, MAX_JOBS};
use super::operation::{Action, Operation, Program, Read, Work};
use super::pins::{Cancel, Fetcher, FindBuffer, Pins};
use super::plan::{Expansion, Macro};
use super::remote::{OfferedJob, WorkerRegistry};
use super::shell;
use super::status::{Event, Fault, Reason, is_transient};
use super::store::{Store, StoredOutcome};

/// The `tracing` target of the line that a host logs for each script that it runs for a peer.
pub const JOB_LOG: &str = "ringport::graph::jobs";

pub(super) type Observer = Arc<dyn Fn(Event<'_>) + Send + Sync>;

/// What all the jobs of a graph share: its stores, its peers and workers, its settings and
/// counters.
#[derive(Default)]
pub(super) struct Runner {
    pub(super) store: Store,
    pub(super) places: Places,
    pub(super) workers: WorkerRegistry,
    pub(super) is_dry: bool,
    pub(super) retries_failures: bool,
    pub(super) observer: Option<Observer>,
    pub(super) ran: AtomicU64,
    pub(super) cached: AtomicU64,
    pub(super) parsed: ParseCache,
}

/// One job, while it runs.
struct JobRun<'a> {
    runner: &'a Runner,
    cell: &'a str,
    fetcher: Fetcher<'a>,
    cancel: &'a Cancel,
    /// The graphs that the job has come through, if a peer sent it.
    route: &'a [u64],
}

impl Runner {
    /// Runs a job to its end. A panic in a user's code becomes a failed outcome.
    pub(super) fn run(&self, job: Job, cancel: &Cancel, memory: FindBuffer<'_>) -> Outcome {
        self.run_for_peer(job, &[], cancel, memory)
    }

    /// How many jobs the machine may start at once, here and on peers together. `None` with no
    /// peers.
    pub(super) fn jobs_with_peers(&self) -> Option<usize> {
        let peers = &self.store.peers;
        (!peers.is_empty()).then(|| MAX_JOBS.min(self.places.count + peers.places()))
    }

    pub(super) fn run_for_peer(
        &self,
        job: Job,
        route: &[u64],
        cancel: &Cancel,
        memory: FindBuffer<'_>,
    ) -> Outcome {
        let find =
            |checksum: &Checksum| memory(checksum).or_else(|| Some(self.store.load(checksum)?.0));
        let fetcher = Fetcher::new(&job.inputs, &find);
        let run = JobRun { runner: self, cell: &job.cell, fetcher, cancel, route };
        match job.task {
            Task::Compute { operation, key, redo } => {
                run.compute(&operation, &key, redo.as_deref())
            }
            Task::Load => run.load(job.inputs[0].content),
            Task::Expand(expansion) => run.expand(&expansion),
            Task::React(task) => Outcome::Reacted(Box::new(run.react(*task))),
            Task::Stop(instance) => {
                react::stop(instance);
                Outcome::Nothing
            }
        }
    }
}

impl JobRun<'_> {
    fn load(&self, content: Content) -> Outcome {
        match self.runner.store.load(&content.checksum) {
            Some((buffer, is_saved)) => {
                Outcome::Made(Product { is_saved, ..Value::known(content, buffer).into() })
            }
            None => Outcome::Missing { holder: content, wanted: content.checksum },
        }
    }

    fn expand(&self, expansion: &Expansion) -> Outcome {
        let of_script = [Macro::SCRIPT_RESULT.to_owned()];
        let names = if expansion.script.is_some() {
            &of_script
        } else {
            &expansion.pins[..expansion.inputs]
        };
        let pins = Pins::new(names, &self.fetcher, self.cancel);
        let plan =
            self.fetcher.preload().and_then(|()| catch_panic(|| (expansion.build.call)(&pins)));
        self.interruption().unwrap_or_else(|| match plan {
            Ok(plan) => Outcome::Planned(Box::new(plan)),
            Err(error) => Outcome::Failed(fault(&error, pins.into_log())),
        })
    }

    fn compute(&self, operation: &Operation, key: &Checksum, redo: Option<&Redo>) -> Outcome {
        let (store, is_work) = (&self.runner.store, matches!(operation.action, Action::Work(_)));
        let is_stored = store.exists()
            && operation.is_portable()
            && (is_work || self.fetcher.bytes_in_memory().is_none_or(|len| len > CHEAP_EXPRESSION));
        if is_stored
            && redo.is_none()
            && let Some(outcome) = self.recall(key)
        {
            self.runner.cached.fetch_add(is_work.into(), Relaxed);
            return outcome;
        }
        let mut outcome = match &operation.action {
            Action::Read(read) => self.evaluate(read, redo),
            Action::Work(_) if self.runner.is_dry => {
                return Outcome::Failed(Fault::new(Reason::NotRun, "it has not run yet"));
            }
            Action::Work(work) => self.work(work, redo),
        };
        match &mut outcome {
            Outcome::Made(product) if is_stored => {
                // What the store has lost once stays in memory, or it could be lost over and over.
                let is_recovered = matches!(redo, Some(Redo::Recover { .. }));
                product.is_saved = store.save(key, product) && !is_recovered;
            }
            Outcome::Failed(fault) if is_stored && is_work => {
                // A failure to recover bytes that were lost here does not apply to other machines.
                let is_shared = fault.is_lasting() && !matches!(redo, Some(Redo::Recover { .. }));
                store.save_failure(key, fault, is_shared);
            }
            _ => {}
        }
        outcome
    }

    /// The outcome that a store has for `key`, unless it is a failure that should be tried again.
    fn recall(&self, key: &Checksum) -> Option<Outcome> {
        let Runner { store, is_dry, retries_failures, .. } = self.runner;
        // A failure that is not lasting is stored only so that a dry run can show it.
        let is_wanted = |outcome: &StoredOutcome| match outcome {
            StoredOutcome::Made(..) => true,
            StoredOutcome::Failed(fault) => !retries_failures && (fault.is_lasting() || *is_dry),
        };
        Some(match store.recall(key, &is_wanted)? {
            StoredOutcome::Made(content, log) => Outcome::Made(Product { log, ..content.into() }),
            StoredOutcome::Failed(fault) => Outcome::Failed(fault),
        })
    }

    fn evaluate(&self, read: &Read, redo: Option<&Redo>) -> Outcome {
        let product = catch_panic(|| read::evaluate(read, &self.fetcher, &self.runner.parsed));
        if let Ok(made) = &product {
            self.check_recovered(made.content, made.value.as_ref(), redo);
        }
        self.interruption().unwrap_or_else(|| match product {
            Ok(product) => Outcome::Made(product),
            Err(error) => Outcome::Failed(Fault::new(Reason::Invalid, error.message())),
        })
    }

    /// Checks that a job which ran to recover lost bytes has brought them back. One that only hands
    /// on a member or a deep value has not. Trying to load the bytes then notes them as missing, so
    /// that the machine recovers the input that lost them.
    fn check_recovered(&self, made: Content, value: Option<&Value>, redo: Option<&Redo>) {
        if let Some(&Redo::Recover { result, wanted }) = redo
            && made == result
            && value.into_iter().flat_map(Value::buffers).all(|buffer| *buffer.0 != wanted)
        {
            let _ = self.fetcher.load(Content { checksum: wanted, ..result });
        }
    }

    fn work(&self, work: &Work, redo: Option<&Redo>) -> Outcome {
        let pins = Pins::new(&work.pins, &self.fetcher, self.cancel);
        let result = self
            .fetcher
            .preload()
            .and_then(|()| self.observed(|| catch_panic(|| self.execute(work, &pins, redo))));
        if let Ok(value) = &result {
            self.check_recovered(value.content(), Some(value), redo);
        }
        if let Some(interruption) = self.interruption() {
            return interruption;
        }
        if !result.as_ref().is_err_and(is_transient) {
            self.runner.ran.fetch_add(1, Relaxed);
        }
        match (result, redo) {
            (Ok(value), Some(Redo::Recover { result, .. })) if value.content() != *result => {
                let message = format!(
                    "its result {:.12} is gone from the store, and running it again gave {:.12}, so \
                     it is not deterministic; retry it to accept a new result",
                    result.checksum,
                    value.checksum()
                );
                Outcome::Failed(Fault::with_log(Reason::Lost, message, pins.into_log()))
            }
            (Ok(value), _) => Outcome::Made(Product { log: pins.into_log(), ..value.into() }),
            (Err(error), _) => Outcome::Failed(fault(&error, pins.into_log())),
        }
    }

    /// Runs a transformer's code here, on a peer or on a worker, and converts its result.
    fn execute(&self, work: &Work, pins: &Pins<'_>, redo: Option<&Redo>) -> Result<Value> {
        let Runner { store: Store { peers, .. }, places, workers, .. } = self.runner;
        let is_retry = matches!(redo, Some(Redo::Retry)) || self.runner.retries_failures;
        let on_a_peer =
            || peers.run(&OfferedJob { cell: self.cell, work, pins, is_retry, route: self.route });
        // With no peers, the machine itself starts no more jobs than there are places.
        let here = |code: &dyn Fn() -> Result<Value>| {
            let _place = (!peers.is_empty()).then(|| places.take(self.cancel)).transpose()?;
            code()
        };
        let value = match &work.code {
            Program::Function(_, body) => here(&|| body(pins)),
            Program::Shell(environment) if self.route.is_empty() => {
                on_a_peer().unwrap_or_else(|| here(&|| shell::transform(pins, environment)))
            }
            // A peer's job does not wait here: its origin has other places to try.
            Program::Shell(environment) => match places.try_take() {
                Some(_place) => {
                    let cell = ringport_common::text::printable(self.cell);
                    tracing::info!(target: JOB_LOG, %cell, "running a job for a peer");
                    shell::transform(pins, environment)
                }
                None => {
                    on_a_peer().unwrap_or_else(|| Err(Error::new(Code::Busy, "there is no room")))
                }
            },
            Program::Worker(name, version) => {
                workers.run(name, version, pins).or_else(on_a_peer).unwrap_or_else(|| {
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
    fn observed(&self, code: impl FnOnce() -> Result<Value>) -> Result<Value> {
        let Some(observer) = &self.runner.observer else { return code() };
        let tell = |event| _ = catch_unwind(AssertUnwindSafe(|| observer(event)));
        tell(Event::Started { cell: self.cell });
        let start = Instant::now();
        let result = code();
        let error =
            self.cancel.is_set().then(Error::cancelled).or_else(|| result.as_ref().err().cloned());
        tell(Event::Ended { cell: self.cell, time: start.elapsed(), error: error.as_ref() });
        result
    }

    /// The outcome of a job that was cancelled or lacked some bytes, whatever its code returned.
    fn interruption(&self) -> Option<Outcome> {
        if self.cancel.is_set() { Some(Outcome::Nothing) } else { missing::outcome(&self.fetcher) }
    }
}

/// Turns a panic into an error.
fn catch_panic<T>(code: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(code)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Error::failed(format_args!("it panicked: {}", text.unwrap_or("no message"))))
    })
}

fn fault(error: &Error, log: Option<Arc<str>>) -> Arc<Fault> {
    let reason = if is_transient(error) { Reason::Interrupted } else { Reason::Failed };
    Fault::with_log(reason, error.message(), log)
}
