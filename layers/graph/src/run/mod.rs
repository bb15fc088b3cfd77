//! Doing what the machine asks. Everything here runs outside its lock, and may block.

mod key_locks;
mod lookup;
mod missing;
mod parsed;
mod places;
mod react;
mod read;
mod reasons;
#[cfg(feature = "schemas")]
mod schema;
mod storage;
mod work;

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

use ringport_wire::{Error, Result};

use self::key_locks::{KeyLock, KeyLocks};
use self::parsed::ParseCache;
pub(super) use self::places::Places;
use self::storage::JobStorage;
pub(super) use self::storage::Memory;
use super::data::{ByChecksum, Checksum, FullContent, Path, Value};
use super::job::{Job, Outcome, Product, Redo, Task};
use super::limits::{CHEAP_EXPRESSION, MAX_JOBS};
use super::operation::{Action, Operation, Read};
use super::pins::{Cancel, Fetcher, JobLog, Operand, Pins};
use super::plan::{Expansion, Macro};
use super::remote::WorkerRegistry;
use super::shell::Cleaner;
use super::status::{Event, Fault, Reason, is_transient};
use super::store::Store;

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
    /// What the running jobs have printed so far, by their keys.
    pub(super) running_logs: Mutex<ByChecksum<JobLog>>,
    /// Whether peers send jobs. Only then can two equal ones meet.
    pub(super) serves_peers: AtomicBool,
    pub(super) key_locks: KeyLocks,
    pub(super) cleaner: Cleaner,
}

/// One job, while it runs.
struct JobRun<'a> {
    runner: &'a Runner,
    cell: &'a str,
    storage: &'a JobStorage<'a>,
    fetcher: Fetcher<'a>,
    cancel: &'a Cancel,
    /// The graphs that the job has come through, if a peer sent it.
    route: &'a [u64],
    /// Held from when its code runs here until its outcome is stored.
    key_lock: OnceCell<KeyLock<'a>>,
}

impl Runner {
    /// Runs a job to its end. A panic in a user's code becomes a failed outcome.
    pub(super) fn run(&self, job: Job, cancel: &Cancel, memory: &dyn Memory) -> Outcome {
        self.run_for_peer(job, &[], cancel, memory)
    }

    /// What is at `path` in `content`. It is evaluated on this thread, and is not cached.
    pub(super) fn read(
        &self,
        content: FullContent,
        path: Path,
        memory: &dyn Memory,
    ) -> Result<Value> {
        let storage = JobStorage { memory, store: &self.store, claim: OnceLock::new() };
        let inputs = [Operand { content, buffer: None }];
        let fetcher = Fetcher::new(&inputs, &storage);
        let found = read::evaluate(&Read { path, ..Read::default() }, &fetcher, &self.parsed)?;
        found.value.map_or_else(|| fetcher.load(found.content), Ok)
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
        memory: &dyn Memory,
    ) -> Outcome {
        let storage = &JobStorage { memory, store: &self.store, claim: OnceLock::new() };
        let (fetcher, key_lock) = (Fetcher::new(&job.inputs, storage), OnceCell::new());
        let run =
            JobRun { runner: self, cell: &job.cell, storage, fetcher, cancel, route, key_lock };
        match job.task {
            Task::Compute { operation, key, redo } => {
                let outcome = run.compute(&operation, &key, redo.as_deref());
                memory.remember(&key, &outcome);
                outcome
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
    fn load(&self, content: FullContent) -> Outcome {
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
        let is_stored = (store.exists() || !self.route.is_empty())
            && operation.is_portable()
            && (is_work || self.fetcher.bytes_in_memory().is_none_or(|len| len > CHEAP_EXPRESSION));
        if is_stored
            && redo.is_none()
            && let Some(outcome) = self.recall(operation, key)
        {
            self.runner.cached.fetch_add(is_work.into(), Relaxed);
            return outcome;
        }
        let mut outcome = match &operation.action {
            Action::Read(read) => self.evaluate(read, redo),
            Action::Work(_) if self.runner.is_dry => {
                return Outcome::Failed(Fault::new(Reason::NotRun, "it has not run yet"));
            }
            Action::Work(work) => self.work(operation, work, key, redo),
        };
        match &mut outcome {
            Outcome::Made(product) if is_stored => {
                // What the store has lost once stays in memory, or it could be lost over and over.
                let is_recovered = matches!(redo, Some(Redo::Recover { .. }));
                product.is_saved = store.save(key, product, operation.is_shell()) && !is_recovered;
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
    fn check_recovered(&self, made: FullContent, value: Option<&Value>, redo: Option<&Redo>) {
        if let Some(&Redo::Recover { result, wanted }) = redo
            && made == result
            && value.into_iter().flat_map(Value::buffers).all(|buffer| *buffer.0 != wanted)
        {
            let _ = self.fetcher.load(FullContent { checksum: wanted, ..result });
        }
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
