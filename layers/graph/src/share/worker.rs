//! A function in this process, as a transformer in another's graph.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ringport_client::Call;
use ringport_common::sync::lock;
use ringport_wire::codec::decode_prefix;
use ringport_wire::{Code, Error, Result};

use super::Client;
use crate::data::{Buffer, Content, Value};
use crate::pins::JobLog;
use crate::protocol::parcel::{Parcel, ReceivedBuffers, gather};
use crate::protocol::{Ending, Order, Report, WorkerEvent};

/// A registration, made by [`Client::register`]. It lasts until this is dropped.
///
/// It gets one job at a time. To run several at once, register several times.
///
/// ```
/// use ringport_graph::{self as graph, Graph, Host, SERVICE, Transformer, Value};
/// # use {ringport_client::Client, ringport_endpoint::Server};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("graph").display().to_string();
/// let graph = Graph::new();
/// let server = Server::builder().service(SERVICE, Host::new(&graph).handler()).listen(address)?;
/// let session = Client::builder().admin(true).connect(server.address())?;
/// let mut worker = graph::Client::new(session)?.register("double", "1")?;
///
/// graph.add("twice", Transformer::worker("double", "1").input("n", Value::from(21)))?;
/// let job = worker.next_job()?.expect("the server is running");
/// let n: i64 = job.pins()["n"].decode()?;
/// job.finish(Ok((2 * n).into()))?;
/// assert_eq!(graph.get("twice")?, 42.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct Worker {
    client: Client,
    stream: Call,
    /// A job that has been announced and not handed out.
    announced: Option<u64>,
    is_cancelled: bool,
    /// The call that gives a dropped job back to the host. It is kept here, since dropping it would
    /// cancel it.
    giving_back: Arc<Mutex<Option<Call>>>,
}

/// One job of a [`Worker`]. If it is dropped unfinished, it goes to another worker.
pub struct Assignment {
    client: Client,
    ticket: u64,
    is_delivered: bool,
    pins: BTreeMap<String, Value>,
    log: JobLog,
    giving_back: Arc<Mutex<Option<Call>>>,
}

impl Client {
    /// Offers to run the jobs of [`Transformer::worker`](crate::Transformer::worker) with
    /// this name and version. It takes an admin, since it decides what the graph computes.
    pub fn register(&self, name: &str, version: &str) -> Result<Worker> {
        let order = Order::Register { name: name.into(), version: version.into() };
        let (request, body) = Parcel::order(self.session(), &order, &[])?;
        let mut stream = request.submit(body)?;
        if stream.next_record()?.is_none() {
            return Err(stream
                .wait()
                .err()
                .unwrap_or_else(|| Error::protocol("a worker got no welcome")));
        }
        Ok(Worker {
            client: self.clone(),
            stream,
            announced: None,
            is_cancelled: false,
            giving_back: Arc::default(),
        })
    }
}

impl Worker {
    /// Waits for a job. `None` means that the server is shutting down.
    pub fn next_job(&mut self) -> Result<Option<Assignment>> {
        self.next_job_timeout(Duration::MAX)
    }

    /// The same, but it waits at most `timeout` for a job to be announced.
    pub fn next_job_timeout(&mut self, timeout: Duration) -> Result<Option<Assignment>> {
        while self.announced.is_none() {
            let Some(event) = read(self.stream.next_record_timeout(timeout))? else {
                return Ok(None);
            };
            self.note(&event);
        }
        let Some(job) = self.take() else { return Ok(None) };
        let inputs = self.client.ask(&Order::Claim { ticket: job.ticket }, &[], None)?;
        job.with(inputs).map(Some)
    }

    /// The same, as a future.
    pub async fn next_job_async(&mut self) -> Result<Option<Assignment>> {
        while self.announced.is_none() {
            let Some(event) = read(self.stream.next_record_async().await)? else {
                return Ok(None);
            };
            self.note(&event);
        }
        let Some(job) = self.take() else { return Ok(None) };
        let inputs = self.client.ask_async(&Order::Claim { ticket: job.ticket }, &[]).await?;
        job.with(inputs).map(Some)
    }

    /// Whether nobody needs the last job any more. It must still be finished or dropped.
    pub fn is_cancelled(&mut self) -> bool {
        loop {
            match read(self.stream.try_next_record()) {
                Ok(Some(event)) => self.note(&event),
                Err(error) if error.code() == Code::WouldBlock => return self.is_cancelled,
                _ => return true,
            }
        }
    }

    /// Returns once [`is_cancelled`](Self::is_cancelled) is true.
    pub async fn cancelled(&mut self) {
        while !self.is_cancelled {
            let Ok(Some(event)) = read(self.stream.next_record_async().await) else { return };
            self.note(&event);
        }
    }

    fn note(&mut self, event: &WorkerEvent) {
        match *event {
            WorkerEvent::Welcome => {}
            WorkerEvent::Job { ticket } => {
                (self.announced, self.is_cancelled) = (Some(ticket), false)
            }
            WorkerEvent::Cancel { .. } => self.is_cancelled = true,
        }
    }

    fn take(&mut self) -> Option<Assignment> {
        let (client, ticket) = (self.client.clone(), self.announced.take()?);
        let ((pins, log), giving_back) = (Default::default(), Arc::clone(&self.giving_back));
        Some(Assignment { client, ticket, is_delivered: false, pins, log, giving_back })
    }
}

fn read(record: Result<Option<&[u8]>>) -> Result<Option<WorkerEvent>> {
    record?.map(|record| decode_prefix(record).map(|it| it.0)).transpose()
}

impl Assignment {
    /// The pins and their values. A deep one has its members with it.
    pub fn pins(&self) -> &BTreeMap<String, Value> {
        &self.pins
    }

    /// Adds a line to the job's log.
    pub fn log(&mut self, line: impl fmt::Display) {
        self.log.write(format!("{line}\n").as_bytes());
    }

    /// Delivers the result, or a failure, which is cached as a
    /// [`Transformer`](crate::Transformer)'s is.
    pub fn finish(mut self, result: Result<Value>) -> Result<()> {
        let (order, buffers) = self.delivery(result);
        self.client.ask::<()>(&order, &buffers, None).map(|_| self.is_delivered = true)
    }

    /// The same, as a future.
    pub async fn finish_async(mut self, result: Result<Value>) -> Result<()> {
        let (order, buffers) = self.delivery(result);
        self.client.ask_async::<()>(&order, &buffers).await.map(|_| self.is_delivered = true)
    }

    fn with(mut self, (pins, buffers): (Vec<(String, Content)>, Vec<Buffer>)) -> Result<Self> {
        let incoming = ReceivedBuffers::new(buffers);
        let pins =
            pins.into_iter().map(|(pin, content)| Ok((pin, incoming.value(content.into())?)));
        self.pins = pins.collect::<Result<_>>()?;
        Ok(self)
    }

    fn delivery(&mut self, result: Result<Value>) -> (Order, Vec<Buffer>) {
        let mut buffers = Vec::new();
        let result = result.and_then(|value| {
            value.check_size()?;
            buffers = gather(std::slice::from_ref(&value), &Value::not_carried)?;
            Ok(value)
        });
        let log = std::mem::take(&mut self.log).finish().unwrap_or_default();
        let report = Report::new(Ending::of(&result), &log, self.client.session().max_message());
        (Order::Deliver { ticket: self.ticket, report }, buffers)
    }
}

impl Drop for Assignment {
    fn drop(&mut self) {
        if !self.is_delivered {
            let (order, _) =
                self.delivery(Err(Error::new(Code::Cancelled, "its worker dropped it")));
            let request = Parcel::order(self.client.session(), &order, &[]);
            *lock(&self.giving_back) =
                request.and_then(|(request, body)| request.submit(body)).ok();
        }
    }
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Worker").field(&self.client).finish()
    }
}

impl fmt::Debug for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Assignment").field(&self.pins).finish()
    }
}
