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

use self::parsed::Parsed;
pub(super) use self::places::Places;
use super::data::{Checksum, Content, Value, convert};
use super::job::{Job, Outcome, Product, Redo, Task};
use super::limits::{CHEAP_EXPRESSION, MAX_JOBS};
use super::operation::{Action, Operation, Program, Read, Work};
use super::pins::{Cancel, Fetcher, FindBuffer, Pins};
use super::plan::{Expansion, Macro};
use super::remote::{Offered, Registry};
use super::shell;
use super::status::{Event, Fault, Reason, is_passing};
use super::store::{Record, Store};

/// The `tracing` target of the line that a host logs for each script that it runs for a peer.
pub const JOB_LOG: &str = "ringport::graph::jobs";

pub(super) type Observer = Arc<dyn Fn(Event<'_>) + Send + Sync>;

#[derive(Default)]
pub(super) struct Runner {
    pub(super) store: Store,
    pub(super) places: Places,
    pub(super) workers: Registry,
    pub(super) is_dry: bool,
    pub(super) retries_failures: bool,
    pub(super) observer: Option<Observer>,
    pub(super) ran: AtomicU64,
    pub(super) cached: AtomicU64,
    pub(super) parsed: Parsed,
}

/// One job, while it runs.
struct Run<'a> {
    runner: &'a Runner,
    cell: &'a str,
    fetcher: Fetcher<'a>,
    cancel: &'a Cancel,
    /// The graphs that it has come through, if it is a peer's.
    route: &'a [u64],
}

impl Runner {
    /// Never panics for a user's code.
    pub(super) fn run(&self, job: Job, cancel: &Cancel, memory: FindBuffer<'_>) -> Outcome {
        self.run_for_peer(job, &[], cancel, memory)
    }

    /// How many jobs to have out at once, if some run on peers.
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
        let run = Run { runner: self, cell: &job.cell, fetcher, cancel, route };
        match job.task {
            Task::Compute { operation, key, redo } => {
                run.compute(&operation, &key, redo.as_deref())
            }
            Task::Load => run.load(job.inputs[0].content),
            Task::Expand(expansion) => run.expand(&expansion),
            Task::React(turn) => Outcome::Reacted(Box::new(run.react(*turn))),
            Task::Stop(instance) => {
                react::stop(instance);
                Outcome::Nothing
            }
        }
    }
}

impl Run<'_> {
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
        let plan = self.fetcher.preload().and_then(|()| guard(|| (expansion.build.call)(&pins)));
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
                // That some bytes are lost here is no news for other machines.
                let is_shared = fault.is_lasting() && !matches!(redo, Some(Redo::Recover { .. }));
                store.save_failure(key, fault, is_shared);
            }
            _ => {}
        }
        outcome
    }

    fn recall(&self, key: &Checksum) -> Option<Outcome> {
        let Runner { store, is_dry, retries_failures, .. } = self.runner;
        // A failure that is not lasting is on record only so that a dry run can show it.
        let is_wanted = |record: &Record| match record {
            Record::Made(..) => true,
            Record::Failed(fault) => !retries_failures && (fault.is_lasting() || *is_dry),
        };
        Some(match store.recall(key, &is_wanted)? {
            Record::Made(content, log) => Outcome::Made(Product { log, ..content.into() }),
            Record::Failed(fault) => Outcome::Failed(fault),
        })
    }

    fn evaluate(&self, read: &Read, redo: Option<&Redo>) -> Outcome {
        let product = guard(|| read::evaluate(read, &self.fetcher, &self.runner.parsed));
        product.iter().for_each(|made| self.pass_blame(made.content, made.value.as_ref(), redo));
        self.interruption().unwrap_or_else(|| match product {
            Ok(product) => Outcome::Made(product),
            Err(error) => Outcome::Failed(Fault::new(Reason::Invalid, error.message())),
        })
    }

    /// To hand on a member, or a deep value, does not bring back bytes that an input has lost.
    fn pass_blame(&self, made: Content, value: Option<&Value>, redo: Option<&Redo>) {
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
            .and_then(|()| self.observed(|| guard(|| self.execute(work, &pins, redo))));
        result.iter().for_each(|value| self.pass_blame(value.content(), Some(value), redo));
        if let Some(interruption) = self.interruption() {
            return interruption;
        }
        if !result.as_ref().is_err_and(is_passing) {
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

    fn execute(&self, work: &Work, pins: &Pins<'_>, redo: Option<&Redo>) -> Result<Value> {
        let Runner { store: Store { peers, .. }, places, workers, .. } = self.runner;
        let is_retry = matches!(redo, Some(Redo::Retry)) || self.runner.retries_failures;
        let on_a_peer =
            || peers.run(&Offered { cell: self.cell, work, pins, is_retry, route: self.route });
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
fn guard<T>(code: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(code)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Error::failed(format_args!("it panicked: {}", text.unwrap_or("no message"))))
    })
}

fn fault(error: &Error, log: Option<Arc<str>>) -> Arc<Fault> {
    let reason = if is_passing(error) { Reason::Interrupted } else { Reason::Failed };
    Fault::with_log(reason, error.message(), log)
}
