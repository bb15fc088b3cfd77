//! Jobs that a host runs for its peers. They use the graph's store and places, but belong to no
//! cell.

use std::sync::Arc;

use ringport_common::task;
use ringport_endpoint::{Session, Signals};
use ringport_wire::{Code, Error, Result};

use super::Host;
use crate::data::{Buffer, ByChecksum, Checksum, FullContent, Type, Value, invalid};
use crate::handle::Core;
use crate::job::{Job, JobId, Outcome, Product, Redo, Task};
use crate::limits::MAX_ROUTE;
use crate::operation::{Operation, Program, Work};
use crate::pins::{Cancel, Operand};
use crate::plan::check_work;
use crate::protocol::parcel::{ReceivedBuffers, gather};
use crate::protocol::{Ending, Offer, PeerJob, PeerProgram, Recalled, Report};
use crate::run::{JOB_LOG, Memory};
use crate::store::StoredOutcome;

/// A report, whether its result is executable, and the result's bytes.
type Answer = ((Report, bool), Vec<Buffer>);

/// The machine's memory, and the bytes that came with one job.
struct PeerJobMemory<'a> {
    core: &'a Arc<Core>,
    incoming: &'a ByChecksum<Buffer>,
}

impl Memory for PeerJobMemory<'_> {
    fn buffer(&self, checksum: &Checksum) -> Option<Buffer> {
        self.incoming.get(checksum).cloned().or_else(|| self.core.buffer(checksum))
    }

    fn outcome(&self, key: &Checksum) -> Option<StoredOutcome> {
        self.core.outcome(key)
    }

    fn remember(&self, key: &Checksum, outcome: &Outcome) {
        self.core.act(|state| match outcome {
            Outcome::Made(Product { content, value, log, is_saved, .. }) => {
                if let Some(value) = value {
                    state.machine.keep(value, *is_saved);
                }
                state.machine.remember(*key, Ok(*content), log.clone());
            }
            Outcome::Failed(fault) if fault.is_lasting() => {
                state.machine.remember(*key, Err(Arc::clone(fault)), None);
            }
            _ => {}
        });
    }
}

impl Host {
    pub(super) fn offer(&self, inputs: &[Checksum]) -> Offer {
        let core = self.graph.core();
        let (store, places) = (&core.runner.store, &core.runner.places);
        let has =
            |input: &Checksum| core.buffer(input).is_some() || store.len_on_disk(input).is_some();
        Offer {
            id: store.peers.id,
            places: places.count as u32,
            has_room: places.has_room() || !store.peers.is_empty(),
            lacks: (0..).zip(inputs).filter(|(_, input)| !has(input)).map(|it| it.0).collect(),
        }
    }

    /// The bytes of `checksum`, from memory or the folder. No peer is asked, so that no request for
    /// bytes can go round in a circle.
    pub(super) fn fetch(&self, checksum: &Checksum) -> Option<Buffer> {
        let core = self.graph.core();
        let store = &core.runner.store;
        let can_be_sent =
            store.len_on_disk(checksum).is_none_or(|len| Value::check_len(len).is_ok());
        can_be_sent.then(|| core.buffer(checksum).or_else(|| store.load_from_disk(checksum)))?
    }

    /// Whether memory or the folder has the outcome of `key`, and its record. Given the request's
    /// signals, it first waits for an equal job that is running.
    pub(super) fn recall(
        &self,
        key: &Checksum,
        waits: Option<Signals>,
    ) -> (Recalled, Option<Buffer>) {
        let core = self.graph.core();
        if let Some(signals) = waits {
            drop(core.runner.key_locks.take(key, &cancel_on(signals)));
        } else if core.runner.key_locks.is_held(key) {
            return (Recalled::Running, None);
        }
        match core.outcome(key).or_else(|| core.runner.store.folder.as_ref()?.recall(key)) {
            Some(outcome) => (Recalled::Stored, Some(outcome.encode(key).into())),
            None => (Recalled::Unknown, None),
        }
    }

    pub(super) fn run(
        &self,
        peer_job: &PeerJob,
        executable: &[u32],
        buffers: Vec<Buffer>,
        session: &Session,
        signals: Signals,
    ) -> Result<Answer> {
        let core = self.graph.core();
        if peer_job.route.is_empty()
            || peer_job.route.len() > MAX_ROUTE
            || peer_job.route.contains(&core.runner.store.peers.id)
        {
            return Err(invalid("the job has been here before, or has come too far"));
        }
        let operation = operation(peer_job)?;
        let (received, peer) = (buffers.iter().map(|it| it.len()).sum::<usize>(), session.peer());
        let _span = tracing::info_span!(target: JOB_LOG, "peer", %peer, received).entered();
        let incoming = ReceivedBuffers::new(buffers);
        for (&checksum, buffer) in &incoming.0 {
            let is_saved =
                core.runner.store.folder.iter().any(|folder| folder.save(&checksum, buffer));
            let value = Value::known(FullContent::new(Type::Bytes, checksum), buffer.clone());
            core.act(|state| state.machine.keep(&value, is_saved));
        }
        let (cancel, memory) = (cancel_on(signals), PeerJobMemory { core, incoming: &incoming.0 });
        let mut contents: Vec<FullContent> = peer_job.inputs.iter().map(|&it| it.into()).collect();
        for &index in executable {
            if let Some(input) = contents.get_mut(index as usize) {
                *input = input.executable(true);
            }
        }
        let attempt = |is_retry: bool| {
            let operand = |&content: &FullContent| Operand {
                content,
                buffer: memory.buffer(&content.checksum),
            };
            let (key, redo) =
                (operation.key(contents.iter().copied()), is_retry.then(|| Box::new(Redo::Retry)));
            let task = Task::Compute { operation: Arc::clone(&operation), key, redo };
            let inputs = contents.iter().map(operand).collect();
            let job = Job { id: JobId(0), cell: peer_job.cell.as_str().into(), inputs, task };
            self.report(core.runner.run_for_peer(job, &peer_job.route, &cancel, &memory), session)
        };
        // A stored result may have lost its bytes.
        let report = attempt(peer_job.is_retry).or_else(|error| match error.code() {
            Code::NotFound => attempt(true),
            _ => Err(error),
        });
        core.trim_if_due(None);
        report
    }

    fn report(&self, outcome: Outcome, session: &Session) -> Result<Answer> {
        let is_executable = outcome.content().is_some_and(|it| it.is_executable);
        let core = self.graph.core();
        let (ending, log, buffers) = match outcome {
            Outcome::Made(Product { content, value, log, .. }) => {
                let value = value.map_or_else(|| core.load(content), Ok)?;
                (Ending::Made(content.into()), log, gather(&[value], &|member| core.load(member))?)
            }
            Outcome::Failed(fault) => {
                let ending =
                    if fault.is_code_failure() { Ending::Failed } else { Ending::Interrupted };
                (ending(fault.message.clone()), fault.log.clone(), Vec::new())
            }
            Outcome::Missing { .. } => {
                (Ending::Interrupted("an input is gone".into()), None, Vec::new())
            }
            _ => return Err(Error::cancelled()),
        };
        let report = Report::new(ending, log.as_deref().unwrap_or_default(), session.max_message());
        Ok(((report, is_executable), buffers))
    }
}

/// A cancel that is set when the request is cancelled.
fn cancel_on(signals: Signals) -> Arc<Cancel> {
    let cancel = Arc::<Cancel>::default();
    let setter = Arc::clone(&cancel);
    task::spawn(async move {
        signals.cancelled().await;
        setter.set();
    });
    cancel
}

fn operation(peer_job: &PeerJob) -> Result<Arc<Operation>> {
    let (code, scripts) = match &peer_job.program {
        PeerProgram::Shell { environment } => (Program::Shell(environment.clone()), 1),
        PeerProgram::Worker { name, version } => {
            (Program::Worker(name.clone(), version.clone()), 0)
        }
    };
    let work = Work { code, pins: peer_job.pins.clone().into(), result: peer_job.result };
    if peer_job.inputs.len() != work.pins.len() + scripts || !work.pins.is_sorted_by(|a, b| a < b) {
        return Err(invalid("the job's inputs do not match its pins"));
    }
    check_work(&work).map(|()| Operation::work(work))
}
