//! Jobs that a host runs for its peers. They use the graph's store and places, but belong to no
//! cell.

use std::sync::Arc;

use ringport_common::sync::lock;
use ringport_common::task;
use ringport_endpoint::{Session, Signals};
use ringport_wire::{Code, Error, Result};

use super::Host;
use crate::data::{Buffer, Checksum, Content, Type, Value, invalid};
use crate::job::{Job, JobId, Outcome, Product, Redo, Task};
use crate::limits::MAX_ROUTE;
use crate::operation::{Operation, Program, Work};
use crate::pins::{Cancel, Operand};
use crate::plan::check_work;
use crate::protocol::parcel::{ReceivedBuffers, gather};
use crate::protocol::{Ending, Offer, PeerJob, PeerProgram, Report};
use crate::run::JOB_LOG;

impl Host {
    pub(super) fn offer(&self, inputs: &[Checksum]) -> Offer {
        let core = self.graph.core();
        let (store, places) = (&core.runner.store, &core.runner.places);
        let has = |input: &Checksum| {
            lock(&core.state).machine.buffer(input).is_some()
                || store.folder.iter().any(|it| it.has(input))
        };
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
        let in_memory = lock(&core.state).machine.buffer(checksum);
        in_memory.or_else(|| core.runner.store.folder.as_ref()?.load(checksum))
    }

    pub(super) fn run(
        &self,
        peer_job: PeerJob,
        buffers: Vec<Buffer>,
        session: &Session,
        signals: Signals,
    ) -> Result<(Report, Vec<Buffer>)> {
        let core = self.graph.core();
        if peer_job.route.is_empty()
            || peer_job.route.len() > MAX_ROUTE
            || peer_job.route.contains(&core.runner.store.peers.id)
        {
            return Err(invalid("the job has been here before, or has come too far"));
        }
        let operation = operation(&peer_job)?;
        let (received, peer) = (buffers.iter().map(|it| it.len()).sum::<usize>(), session.peer());
        let _span = tracing::info_span!(target: JOB_LOG, "peer", %peer, received).entered();
        let incoming = ReceivedBuffers::new(buffers);
        for (&checksum, buffer) in &incoming.0 {
            let is_saved =
                core.runner.store.folder.iter().any(|folder| folder.save(&checksum, buffer));
            let value = Value::known(Content { kind: Type::Bytes, checksum }, buffer.clone());
            core.act(|state| state.machine.keep(&value, is_saved));
        }
        let cancel = Arc::<Cancel>::default();
        task::spawn({
            let cancel = Arc::clone(&cancel);
            async move {
                signals.cancelled().await;
                cancel.set();
            }
        });

        let in_memory = |it: &Checksum| {
            incoming.0.get(it).cloned().or_else(|| lock(&core.state).machine.buffer(it))
        };
        let attempt = |is_retry: bool| {
            let operand =
                |&content: &Content| Operand { content, buffer: in_memory(&content.checksum) };
            let (key, redo) = (
                operation.key(peer_job.inputs.iter().copied()),
                is_retry.then(|| Box::new(Redo::Retry)),
            );
            let task = Task::Compute { operation: Arc::clone(&operation), key, redo };
            let inputs = peer_job.inputs.iter().map(operand).collect();
            let job = Job { id: JobId(0), cell: peer_job.cell.as_str().into(), inputs, task };
            self.report(
                core.runner.run_for_peer(job, &peer_job.route, &cancel, &in_memory),
                session,
            )
        };
        // A stored result may have lost its bytes.
        let report = attempt(peer_job.is_retry).or_else(|error| match error.code() {
            Code::NotFound => attempt(true),
            _ => Err(error),
        });
        core.trim_if_due(None);
        report
    }

    fn report(&self, outcome: Outcome, session: &Session) -> Result<(Report, Vec<Buffer>)> {
        let core = self.graph.core();
        let (ending, log, buffers) = match outcome {
            Outcome::Made(Product { content, value, log, is_saved }) => {
                if let Some(value) = &value {
                    core.act(|state| state.machine.keep(value, is_saved));
                }
                let value = value.map_or_else(|| core.load(content), Ok)?;
                (Ending::Made(content), log, gather(&[value], &|member| core.load(member))?)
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
        Ok((
            Report::new(ending, log.as_deref().unwrap_or_default(), session.max_message()),
            buffers,
        ))
    }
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
