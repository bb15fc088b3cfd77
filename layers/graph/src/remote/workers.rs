//! The workers that have registered with a served graph, and the jobs that they hold.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use ringport_common::sync::lock;
use ringport_endpoint::SubChannelWriter;
use ringport_wire::codec::encode;
use ringport_wire::{Code, Error, Result};

use crate::data::{Buffer, Content, Value};
use crate::limits::{MAX_WORKERS, WORKER_TRIES};
use crate::pins::Pins;
use crate::protocol::WorkerEvent;
use crate::protocol::parcel::gather;
use crate::status::is_transient;

/// The pins of a job, and their bytes.
pub(crate) type JobInputs = (Vec<(String, Content)>, Vec<Buffer>);

/// The result of a job, and its log.
type Delivery = (Result<Value>, String);

/// The registered workers of one graph. A job's thread waits here while a worker runs the job.
#[derive(Default)]
pub(crate) struct WorkerRegistry {
    shared: Arc<(Mutex<Table>, Condvar)>,
    /// Counts registrations. The graph's lock orders a read against the retry that follows one.
    registrations: AtomicU64,
}

#[derive(Default)]
struct Table {
    workers: BTreeMap<u64, Registration>,
    /// Deliveries whose worker left before the job's thread had taken them, by the worker's id.
    unclaimed_deliveries: BTreeMap<u64, Delivery>,
    /// The last number given out. Workers' ids and jobs' tickets share this counter.
    issued: u64,
}

/// One registered worker, which has at most one job at a time.
struct Registration {
    name: String,
    version: String,
    session: u64,
    stream: SubChannelWriter,
    job: Option<AssignedJob>,
}

/// The job that a worker has been given.
struct AssignedJob {
    ticket: u64,
    /// The job's inputs, until the worker claims them.
    inputs: Option<JobInputs>,
    delivery: Option<Delivery>,
    is_cancelled: bool,
}

impl WorkerRegistry {
    pub(crate) fn registrations(&self) -> u64 {
        self.registrations.load(Relaxed)
    }

    pub(crate) fn add(
        &self,
        name: String,
        version: String,
        session: u64,
        stream: SubChannelWriter,
    ) -> Result<u64> {
        let mut table = lock(&self.shared.0);
        if table.workers.len() >= MAX_WORKERS {
            return Err(Error::new(
                Code::Busy,
                format!("{MAX_WORKERS} workers are registered already"),
            ));
        }
        stream.try_write(encode(&WorkerEvent::Welcome)?)?;
        let id = table.next_number();
        table.workers.insert(id, Registration { name, version, session, stream, job: None });
        self.registrations.fetch_add(1, Relaxed);
        self.shared.1.notify_all();
        Ok(id)
    }

    pub(crate) fn remove(&self, id: u64) {
        let mut table = lock(&self.shared.0);
        let mut worker = table.workers.remove(&id);
        let delivery = worker.as_mut().and_then(|worker| worker.job.take()?.delivery);
        table.unclaimed_deliveries.extend(delivery.map(|delivery| (id, delivery)));
        drop(table);
        self.shared.1.notify_all();
    }

    pub(crate) fn claim(&self, session: u64, ticket: u64) -> Result<JobInputs> {
        let mut table = lock(&self.shared.0);
        let job = table.holder(session, ticket)?.job.as_mut();
        job.and_then(|job| job.inputs.take()).ok_or_else(|| no_job(ticket))
    }

    pub(crate) fn deliver(
        &self,
        session: u64,
        ticket: u64,
        result: Result<Value>,
        log: String,
    ) -> Result<()> {
        let mut table = lock(&self.shared.0);
        let job = &mut table.holder(session, ticket)?.job;
        job.take_if(|job| job.is_cancelled);
        if let Some(job) = job {
            job.delivery = Some((result, log));
        }
        self.shared.1.notify_all();
        Ok(())
    }

    /// Has a worker run the job, and another if that one dies. `None` if there is no such worker.
    pub(crate) fn run(&self, name: &str, version: &str, pins: &Pins<'_>) -> Option<Result<Value>> {
        let shared = Arc::clone(&self.shared);
        let _armed = pins.cancel.arm(move || {
            drop(lock(&shared.0));
            shared.1.notify_all();
        });
        let is_fit = |worker: &Registration| worker.name == name && worker.version == version;
        lock(&self.shared.0).workers.values().any(is_fit).then_some(())?;
        let inputs = match pins.values().and_then(|values| gather(&values, &|it| pins.load(it))) {
            Ok(buffers) => (
                pins.names().iter().cloned().zip(pins.contents().map(Content::from)).collect(),
                buffers,
            ),
            Err(error) => return Some(Err(error)),
        };
        let mut outcome = None;
        for _ in 0..WORKER_TRIES {
            let Some(id) = self.assign(&is_fit, &inputs, pins) else { break };
            if !outcome.insert(self.wait_for_delivery(id, pins)).as_ref().is_err_and(is_transient) {
                break;
            }
        }
        outcome
    }

    /// Waits for a fitting worker to be free, gives it the job, and returns its id.
    fn assign(
        &self,
        is_fit: &dyn Fn(&Registration) -> bool,
        inputs: &JobInputs,
        pins: &Pins<'_>,
    ) -> Option<u64> {
        let is_free = |worker: &Registration| is_fit(worker) && worker.job.is_none();
        let mut table = self.wait(pins, |table| {
            table.workers.values().any(is_free) || !table.workers.values().any(is_fit)
        });
        let ticket = table.next_number();
        let (&id, worker) =
            table.workers.iter_mut().find(|it| is_free(it.1) && !pins.is_cancelled())?;
        worker.job = Some(AssignedJob {
            ticket,
            inputs: Some(inputs.clone()),
            delivery: None,
            is_cancelled: false,
        });
        if !worker.send(&WorkerEvent::Job { ticket }) {
            table.workers.remove(&id);
        }
        Some(id)
    }

    /// Waits for the worker `id` to deliver.
    fn wait_for_delivery(&self, id: u64, pins: &Pins<'_>) -> Result<Value> {
        let mut table = self.wait(pins, |table| {
            let job = table.workers.get(&id).and_then(|worker| worker.job.as_ref());
            job.is_none_or(|job| job.delivery.is_some())
        });
        if let Some((result, log)) = table.take_delivery(id) {
            self.shared.1.notify_all();
            pins.write_log(log.as_bytes());
            return result;
        }
        let worker =
            table.workers.get_mut(&id).ok_or_else(|| Error::lost("its worker has gone"))?;
        if let Some(job) = &mut worker.job {
            job.is_cancelled = true;
            let ticket = job.ticket;
            worker.send(&WorkerEvent::Cancel { ticket });
        }
        Err(Error::cancelled())
    }

    fn wait(&self, pins: &Pins<'_>, condition: impl Fn(&Table) -> bool) -> MutexGuard<'_, Table> {
        let must_wait = |table: &mut Table| !condition(table) && !pins.is_cancelled();
        self.shared
            .1
            .wait_while(lock(&self.shared.0), must_wait)
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn next_number(&mut self) -> u64 {
        self.issued += 1;
        self.issued
    }

    fn take_delivery(&mut self, id: u64) -> Option<Delivery> {
        match self.workers.get_mut(&id) {
            Some(worker) => worker.job.take_if(|job| job.delivery.is_some())?.delivery,
            None => self.unclaimed_deliveries.remove(&id),
        }
    }

    /// The worker of `session` that holds the job `ticket`.
    fn holder(&mut self, session: u64, ticket: u64) -> Result<&mut Registration> {
        let holds = |it: &&mut Registration| {
            it.session == session && it.job.as_ref().is_some_and(|job| job.ticket == ticket)
        };
        self.workers.values_mut().find(holds).ok_or_else(|| no_job(ticket))
    }
}

impl Registration {
    /// Sends an event without waiting, and returns whether that worked. A worker that keeps to the
    /// protocol has at most two records unread, so there is room.
    fn send(&self, event: &WorkerEvent) -> bool {
        encode(event).and_then(|record| self.stream.try_write(record)).is_ok()
    }
}

fn no_job(ticket: u64) -> Error {
    Error::new(Code::NotFound, format!("this worker does not hold the job {ticket}"))
}
