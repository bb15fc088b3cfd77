//! The service that offers a graph.

mod edits;
mod jobs;
mod waiting;

use std::fmt;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use ringport_endpoint::{Request, Responder, Session};
use ringport_wire::codec::{decode_prefix, encode};
use ringport_wire::{Code, Error, Result};
use serde::Serialize;

use crate::data::Buffer;
use crate::handle::{Edit, Editor, Graph};
use crate::limits::{MAX_ACCESSOR, MAX_CHANGES, MAX_CONDITIONS};
use crate::protocol::parcel::{Parcel, ReceivedBuffers, fit_log, fit_status, unpack_with_rest};
use crate::protocol::{Ending, Order, Report, TypedTexts};

/// Offers a [`Graph`] to [`Client`](super::Client)s, as a service that may block.
///
/// Any client may read every cell, and set those that are marked writable. Only an admin may set
/// another cell or one that holds a script, retry a job, register a worker or send a job.
///
/// ```
/// use ringport_graph::{self as graph, Cell, Graph, Host};
/// # use ringport_endpoint::Server;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("graph").display().to_string();
/// let graph = Graph::new();
/// graph.add("n", Cell::with(3).writable())?;
/// let server = Server::builder().service(graph::SERVICE, Host::new(&graph).handler()).listen(address)?;
///
/// graph::Client::connect(server.address())?.set("n", 4)?;
/// assert_eq!(graph.get("n")?, 4.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Host {
    graph: Graph,
    allows_jobs: bool,
}

impl Host {
    /// A host for `graph`, which it keeps running.
    pub fn new(graph: &Graph) -> Self {
        Self { graph: graph.clone(), allows_jobs: false }
    }

    /// Runs the jobs that admins' graphs send, and gives them the bytes in this one's store.
    /// That lets an admin run any command as this process's user.
    pub fn allow_jobs(self, allows_jobs: bool) -> Self {
        Self { allows_jobs, ..self }
    }

    /// The handler, for the name [`SERVICE`](crate::SERVICE).
    pub fn handler(self) -> impl Fn(Request, Responder) + Send + Sync + 'static {
        self.graph.core().runner.serves_peers.fetch_or(self.allows_jobs, Relaxed);
        move |request, responder| {
            let session = request.session().clone();
            let admitted = unpack_with_rest(request.body(), request.blobs()).and_then(
                |(order, rest, buffers)| {
                    check_size(&order)?;
                    let has_texts = matches!(order, Order::Commit { .. }) && !rest.is_empty();
                    let texts = if has_texts { decode_prefix(rest)?.0 } else { Vec::new() };
                    Ok((self.admit(order, &session)?, texts, buffers))
                },
            );
            match admitted {
                Ok((order, texts, buffers)) => {
                    self.serve(request, order, texts, buffers, responder)
                }
                Err(error) => responder.error(error),
            }
        }
    }

    /// Refuses an order that `session` has no right to give.
    fn admit(&self, order: Order, session: &Session) -> Result<Order> {
        let what = match &order {
            Order::Propose { .. }
            | Order::Run(_)
            | Order::RunWithModes { .. }
            | Order::Fetch { .. }
            | Order::Recall { .. } => {
                if !self.allows_jobs {
                    let message = "this server runs no jobs for peers; start it with --allow-jobs";
                    return Err(Error::new(Code::Denied, message));
                }
                "send jobs"
            }
            Order::Register { .. } | Order::Claim { .. } | Order::Deliver { .. } => {
                "register a worker"
            }
            Order::Retry { .. } => "retry a job",
            Order::Force { .. } => "force a job",
            Order::Export => "export the graph, which shows its scripts",
            Order::Authored { .. } => return Ok(order),
            Order::Get { .. } | Order::Commit { .. } | Order::Settle => return Ok(order),
            Order::Status { .. } | Order::Log { .. } | Order::List => return Ok(order),
        };
        match session.is_admin() {
            true => Ok(order),
            false => Err(Error::new(
                Code::Denied,
                format!("only an admin may {what}; use the admin token"),
            )),
        }
    }

    fn serve(
        &self,
        request: Request,
        order: Order,
        texts: TypedTexts,
        buffers: Vec<Buffer>,
        responder: Responder,
    ) {
        let session = &request.session().clone();
        // An edit may wait while it holds its bytes. Keeping the request alive keeps them counted
        // against its session's limits.
        let held_request = matches!(order, Order::Commit { .. }).then_some(request);
        let (graph, workers) = (&self.graph, &self.graph.core().runner.workers);
        let parcel = match order {
            Order::Get { accessor, unless } => {
                return self.get(accessor, unless, session, responder);
            }
            Order::Settle => return self.settle(session, responder),
            Order::Register { name, version } => {
                return self.register(name, version, session, responder);
            }
            Order::Commit { changes, conditions } => {
                let changes = edits::changes(changes, texts, buffers, session.is_admin());
                answer(
                    session,
                    changes.and_then(|changes| {
                        self.commit(&Edit { changes, conditions }, session, &responder)
                    }),
                )
            }
            Order::Status { cell } => {
                answer(session, graph.status(&cell).map(|it| fit_status(it, session.max_message())))
            }
            Order::Log { cell } => {
                answer(session, graph.log(&cell).map(|it| fit_log(&it, session.max_message())))
            }
            Order::List => {
                encode(&graph.cells()).and_then(|list| pack(session, &(), &[list.into()]))
            }
            Order::Retry { cell } => answer(session, graph.retry(&cell)),
            Order::Propose { inputs } => answer(session, Ok(self.offer(&inputs))),
            Order::Run(job) => self
                .run(&job, &[], buffers, session, responder.signals())
                .and_then(|((report, _), buffers)| pack(session, &report, &buffers)),
            Order::RunWithModes { job, executable } => self
                .run(&job, &executable, buffers, session, responder.signals())
                .and_then(|(report, buffers)| pack(session, &report, &buffers)),
            Order::Recall { key, waits } => {
                let (recalled, record) = self.recall(&key, waits.then(|| responder.signals()));
                pack(session, &recalled, record.as_slice())
            }
            Order::Authored { accessor } => graph
                .authored(&accessor)
                .and_then(|it| pack(session, &it.content(), std::slice::from_ref(it.buffer()))),
            Order::Force { cell } => answer(session, graph.force(&cell)),
            Order::Export => {
                graph.export().and_then(|text| pack(session, &(), &[text.into_bytes().into()]))
            }
            Order::Fetch { checksum } => pack(session, &(), self.fetch(&checksum).as_slice()),
            Order::Claim { ticket } => workers
                .claim(session.id(), ticket)
                .and_then(|(pins, buffers)| pack(session, &pins, &buffers)),
            Order::Deliver { ticket, report: Report { ending, log } } => {
                let result = match ending {
                    Ending::Made(content) => ReceivedBuffers::new(buffers).value(content.into()),
                    Ending::Failed(message) => Err(Error::failed(message)),
                    Ending::Interrupted(message) => Err(Error::new(Code::Cancelled, message)),
                };
                answer(session, workers.deliver(session.id(), ticket, result, log))
            }
        };
        drop(held_request);
        Parcel::answer(responder, parcel);
    }

    fn commit(&self, edit: &Edit, session: &Session, responder: &Responder) -> Result<()> {
        let signals = responder.signals();
        let mut stopping = pin!(signals.stopping());
        let mut poll_abort = |waker: &Waker| {
            let is_stopping = stopping.as_mut().poll(&mut Context::from_waker(waker)).is_ready();
            is_stopping.then(waiting::shutting_down)
        };
        self.graph
            .commit_as(edit, Editor { is_admin: session.is_admin(), poll_abort: &mut poll_abort })
    }
}

fn check_size(order: &Order) -> Result<()> {
    let at_most = |limit, count, what| match count <= limit {
        true => Ok(()),
        false => Err(Error::new(Code::TooLarge, format!("the limit is {limit} {what}"))),
    };
    let check = |accessor: &String| at_most(MAX_ACCESSOR, accessor.len(), "bytes in an accessor");
    match order {
        Order::Get { accessor, .. } | Order::Authored { accessor } => check(accessor),
        Order::Status { cell }
        | Order::Log { cell }
        | Order::Retry { cell }
        | Order::Force { cell } => check(cell),
        Order::Commit { changes, conditions } => {
            at_most(MAX_CHANGES, changes.len(), "changes in an edit")?;
            at_most(MAX_CONDITIONS, conditions.len(), "conditions in an edit")?;
            changes
                .iter()
                .map(|it| &it.0)
                .chain(conditions.iter().map(|it| &it.0))
                .try_for_each(check)
        }
        _ => Ok(()),
    }
}

fn pack(session: &Session, head: &impl Serialize, buffers: &[Buffer]) -> Result<Parcel> {
    Parcel::pack(head, buffers, session.max_message())
}

fn answer(session: &Session, head: Result<impl Serialize>) -> Result<Parcel> {
    pack(session, &head?, &[])
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host")
            .field("graph", &self.graph)
            .field("allows_jobs", &self.allows_jobs)
            .finish()
    }
}
