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
use crate::protocol::Summons;
use crate::protocol::parcel::gather;
use crate::status::is_passing;

/// The pins of a job, and their bytes.
pub(crate) type Brief = (Vec<(String, Content)>, Vec<Buffer>);

/// The result of a job, and its log.
type Delivery = (Result<Value>, String);

#[derive(Default)]
pub(crate) struct Registry {
    shared: Arc<(Mutex<Table>, Condvar)>,
    /// Counts registrations. The graph's lock orders a read against the retry that follows one.
    arrivals: AtomicU64,
}

#[derive(Default)]
struct Table {
    workers: BTreeMap<u64, Registered>,
    /// By worker, what those have delivered who left before their job's thread took it.
    left_behind: BTreeMap<u64, Delivery>,
    /// Workers and jobs are numbered alike.
    issued: u64,
}

/// It has one job at a time.
struct Registered {
    name: String,
    version: String,
    session: u64,
    stream: SubChannelWriter,
    job: Option<Held>,
}

struct Held {
    ticket: u64,
    brief: Option<Brief>,
    delivery: Option<Delivery>,
    is_cancelled: bool,
}

impl Registry {
    pub(crate) fn arrivals(&self) -> u64 {
        self.arrivals.load(Relaxed)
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
        stream.try_write(encode(&Summons::Welcome)?)?;
        let id = table.issue();
        table.workers.insert(id, Registered { name, version, session, stream, job: None });
        self.arrivals.fetch_add(1, Relaxed);
        self.shared.1.notify_all();
        Ok(id)
    }

    pub(crate) fn remove(&self, id: u64) {
        let mut table = lock(&self.shared.0);
        let mut worker = table.workers.remove(&id);
        let delivery = worker.as_mut().and_then(|worker| worker.job.take()?.delivery);
        table.left_behind.extend(delivery.map(|delivery| (id, delivery)));
        drop(table);
        self.shared.1.notify_all();
    }

    pub(crate) fn claim(&self, session: u64, ticket: u64) -> Result<Brief> {
        let mut table = lock(&self.shared.0);
        let job = table.holder(session, ticket)?.job.as_mut();
        job.and_then(|job| job.brief.take()).ok_or_else(|| no_job(ticket))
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
        let is_fit = |worker: &Registered| worker.name == name && worker.version == version;
        lock(&self.shared.0).workers.values().any(is_fit).then_some(())?;
        let brief = match pins.values().and_then(|values| gather(&values, &|it| pins.load(it))) {
            Ok(buffers) => (pins.names().iter().cloned().zip(pins.contents()).collect(), buffers),
            Err(error) => return Some(Err(error)),
        };
        let mut outcome = None;
        for _ in 0..WORKER_TRIES {
            let Some(id) = self.assign(&is_fit, &brief, pins) else { break };
            if !outcome.insert(self.attend(id, pins)).as_ref().is_err_and(is_passing) {
                break;
            }
        }
        outcome
    }

    /// Waits for a worker to be free.
    fn assign(
        &self,
        is_fit: &dyn Fn(&Registered) -> bool,
        brief: &Brief,
        pins: &Pins<'_>,
    ) -> Option<u64> {
        let is_free = |worker: &Registered| is_fit(worker) && worker.job.is_none();
        let mut table = self.wait(pins, |table| {
            table.workers.values().any(is_free) || !table.workers.values().any(is_fit)
        });
        let ticket = table.issue();
        let (&id, worker) =
            table.workers.iter_mut().find(|it| is_free(it.1) && !pins.is_cancelled())?;
        worker.job =
            Some(Held { ticket, brief: Some(brief.clone()), delivery: None, is_cancelled: false });
        if !worker.tell(&Summons::Job { ticket }) {
            table.workers.remove(&id);
        }
        Some(id)
    }

    /// Waits for the worker `id` to deliver.
    fn attend(&self, id: u64, pins: &Pins<'_>) -> Result<Value> {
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
            worker.tell(&Summons::Cancel { ticket });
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
    fn issue(&mut self) -> u64 {
        self.issued += 1;
        self.issued
    }

    fn take_delivery(&mut self, id: u64) -> Option<Delivery> {
        match self.workers.get_mut(&id) {
            Some(worker) => worker.job.take_if(|job| job.delivery.is_some())?.delivery,
            None => self.left_behind.remove(&id),
        }
    }

    fn holder(&mut self, session: u64, ticket: u64) -> Result<&mut Registered> {
        let holds = |it: &&mut Registered| {
            it.session == session && it.job.as_ref().is_some_and(|job| job.ticket == ticket)
        };
        self.workers.values_mut().find(holds).ok_or_else(|| no_job(ticket))
    }
}

impl Registered {
    /// A worker that keeps to the protocol has at most two records unread, so there is room.
    fn tell(&self, summons: &Summons) -> bool {
        encode(summons).and_then(|record| self.stream.try_write(record)).is_ok()
    }
}

fn no_job(ticket: u64) -> Error {
    Error::new(Code::NotFound, format!("this worker does not hold the job {ticket}"))
}
