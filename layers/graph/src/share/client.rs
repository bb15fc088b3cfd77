//! A graph in another process.

use std::sync::Arc;
use std::time::Duration;

use ringport_wire::codec::decode;
use ringport_wire::{Code, Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data::{Buffer, Change, Content, Value, guess_from_text, split_accessor};
use crate::handle::{Edit, Watch};
use crate::protocol::parcel::{Parcel, gather, unpack};
use crate::protocol::{Order, SERVICE, Setting, TypedTexts};
use crate::status::{CellInfo, Status};

/// A session with a served graph. Its methods are those of [`Graph`](crate::Graph).
///
/// A clone shares the session. A large value arrives as the server's own pages, with no copy, if
/// the link is shared memory.
///
/// ```
/// use ringport_graph::{Cell, Client, Graph, Host, SERVICE};
/// # use ringport_endpoint::Server;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("graph").display().to_string();
/// let graph = Graph::new();
/// graph.add("n", Cell::with(1).writable())?;
/// let server = Server::builder().service(SERVICE, Host::new(&graph).handler()).listen(address)?;
///
/// let client = Client::connect(server.address())?;
/// client.set("n", 2)?;
/// assert_eq!(client.get("n")?, 2.into());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Client(Arc<ringport_client::Client>);

impl Client {
    /// Connects to the server at `address`.
    pub fn connect(address: &str) -> Result<Self> {
        Self::new(ringport_client::Client::connect(address)?)
    }

    /// Uses a session that was made with a token, TLS or other options.
    pub fn new(session: ringport_client::Client) -> Result<Self> {
        // A session that reconnects may not have met its server yet.
        if session.session_id() == 0 || session.services().contains(&SERVICE) {
            return Ok(Self(Arc::new(session)));
        }
        let message = format!(
            "the server at `{}` has no graph; start it with --graph FILE",
            session.address()
        );
        Err(Error::new(Code::UnknownService, message))
    }

    /// The session, which says what link it has and can be closed from any thread.
    pub fn session(&self) -> &ringport_client::Client {
        &self.0
    }

    /// Waits until `accessor` is not pending, and returns its value, or [`Code::Void`].
    pub fn get(&self, accessor: &str) -> Result<Value> {
        self.watch(accessor).next_value()
    }

    /// The same, but for at most `timeout`.
    pub fn get_timeout(&self, accessor: &str, timeout: Duration) -> Result<Value> {
        self.watch(accessor).next_value_timeout(timeout)
    }

    /// The same, as a future.
    pub async fn get_async(&self, accessor: &str) -> Result<Value> {
        self.watch(accessor).next_value_async().await
    }

    /// What `accessor` has been set to, even if its cell is pending or breaks its schema.
    pub fn authored(&self, accessor: &str) -> Result<Value> {
        authored(self.ask(&Order::Authored { accessor: accessor.into() }, &[], None))
    }

    /// The same, as a future.
    pub async fn authored_async(&self, accessor: &str) -> Result<Value> {
        authored(self.ask_async(&Order::Authored { accessor: accessor.into() }, &[]).await)
    }

    /// Follows `accessor` from its present state on. A wrong one fails at the first read.
    ///
    /// After a read that has timed out or would block, the next gives the state that would have
    /// ended it, and the one after that the newest.
    pub fn watch(&self, accessor: &str) -> Watch {
        Watch::remote(accessor, Arc::clone(&self.0))
    }

    /// Sets a cell, or a path in one. Unless the cell is writable, that takes an admin.
    pub fn set(&self, accessor: &str, value: impl Into<Value>) -> Result<()> {
        self.commit(Edit::new().set(accessor, value))
    }

    /// Makes a cell void, or takes away what is at a path in it.
    pub fn unset(&self, accessor: &str) -> Result<()> {
        self.commit(Edit::new().unset(accessor))
    }

    /// Makes an edit. If the graph has a journal, the edit is on disk when this returns.
    pub fn commit(&self, edit: Edit) -> Result<()> {
        let (order, buffers) = commit(edit)?;
        self.ask(&order, &buffers, None).map(head)
    }

    /// The same, but for at most `timeout`, after which the edit may or may not have been made.
    pub fn commit_timeout(&self, edit: Edit, timeout: Duration) -> Result<()> {
        let (order, buffers) = commit(edit)?;
        self.ask(&order, &buffers, Some(timeout)).map(head)
    }

    /// The same, as a future. If it is dropped, the edit may or may not be made.
    pub async fn commit_async(&self, edit: Edit) -> Result<()> {
        let (order, buffers) = commit(edit)?;
        self.ask_async(&order, &buffers).await.map(head)
    }

    /// Waits until no cell is pending.
    pub fn settle(&self) -> Result<()> {
        self.ask(&Order::Settle, &[], None).map(head)
    }

    /// The same, but for at most `timeout`.
    pub fn settle_timeout(&self, timeout: Duration) -> Result<()> {
        self.ask(&Order::Settle, &[], Some(timeout)).map(head)
    }

    /// The same, as a future.
    pub async fn settle_async(&self) -> Result<()> {
        self.ask_async(&Order::Settle, &[]).await.map(head)
    }

    /// The state of a cell now.
    pub fn status(&self, cell: &str) -> Result<Status> {
        self.ask(&Order::Status { cell: cell.into() }, &[], None).map(head)
    }

    /// The same, as a future.
    pub async fn status_async(&self, cell: &str) -> Result<Status> {
        self.ask_async(&Order::Status { cell: cell.into() }, &[]).await.map(head)
    }

    /// What the job that gave a cell its value or its failure printed, or what its running job has
    /// printed so far. It is not escaped.
    pub fn log(&self, cell: &str) -> Result<String> {
        self.ask(&Order::Log { cell: cell.into() }, &[], None).map(head)
    }

    /// The same, as a future.
    pub async fn log_async(&self, cell: &str) -> Result<String> {
        self.ask_async(&Order::Log { cell: cell.into() }, &[]).await.map(head)
    }

    /// Every cell, in the order of the names.
    pub fn cells(&self) -> Result<Vec<CellInfo>> {
        listing(self.ask(&Order::List, &[], None)?)
    }

    /// The same, as a future.
    pub async fn cells_async(&self) -> Result<Vec<CellInfo>> {
        listing(self.ask_async(&Order::List, &[]).await?)
    }

    /// Clears the failures that make `cell` void, and returns how many. It takes an admin.
    pub fn retry(&self, cell: &str) -> Result<usize> {
        self.ask(&Order::Retry { cell: cell.into() }, &[], None).map(head)
    }

    /// The same, as a future.
    pub async fn retry_async(&self, cell: &str) -> Result<usize> {
        self.ask_async(&Order::Retry { cell: cell.into() }, &[]).await.map(head)
    }

    /// Runs the job of `cell` again, whatever is stored for it. It takes an admin.
    pub fn force(&self, cell: &str) -> Result<()> {
        self.ask(&Order::Force { cell: cell.into() }, &[], None).map(head).map_err(explain_old_host)
    }

    /// The same, as a future.
    pub async fn force_async(&self, cell: &str) -> Result<()> {
        self.ask_async(&Order::Force { cell: cell.into() }, &[])
            .await
            .map(head)
            .map_err(explain_old_host)
    }

    /// The graph as a graph file, with the values that its cells have now. It takes an admin.
    pub fn export(&self) -> Result<String> {
        exported(self.ask(&Order::Export, &[], None))
    }

    /// The same, as a future.
    pub async fn export_async(&self) -> Result<String> {
        exported(self.ask_async(&Order::Export, &[]).await)
    }

    pub(super) fn ask<T: DeserializeOwned>(
        &self,
        order: &impl Serialize,
        buffers: &[Buffer],
        timeout: Option<Duration>,
    ) -> Result<(T, Vec<Buffer>)> {
        let (request, body) = Parcel::order(&self.0, order, buffers)?;
        let reply = request.timeout(timeout).call(body)?;
        unpack(&reply, reply.blobs())
    }

    pub(super) async fn ask_async<T: DeserializeOwned>(
        &self,
        order: &(impl Serialize + Sync),
        buffers: &[Buffer],
    ) -> Result<(T, Vec<Buffer>)> {
        let (request, body) = Parcel::order(&self.0, order, buffers)?;
        let reply = request.call_async(body).await?;
        unpack(&reply, reply.blobs())
    }
}

fn head<T>((head, _): (T, Vec<Buffer>)) -> T {
    head
}

fn listing(((), buffers): ((), Vec<Buffer>)) -> Result<Vec<CellInfo>> {
    decode(buffers.first().map_or(&[], |buffer| buffer))
}

fn authored(answer: Result<(Content, Vec<Buffer>)>) -> Result<Value> {
    let (content, mut buffers) = answer.map_err(explain_old_host)?;
    let buffer =
        buffers.pop().ok_or_else(|| Error::protocol("the graph answered with no value"))?;
    Ok(Value::known(content.into(), buffer))
}

fn exported(answer: Result<((), Vec<Buffer>)>) -> Result<String> {
    let text = answer.map_err(explain_old_host)?.1.first().map(|it| String::from_utf8(it.to_vec()));
    text.and_then(Result::ok).ok_or_else(|| Error::protocol("the graph answered with no text"))
}

/// A host that cannot decode an order is of a release that lacks it.
fn explain_old_host(error: Error) -> Error {
    match error.code() == Code::Invalid && error.message().starts_with("the message is not a valid")
    {
        true => {
            Error::new(Code::Version, "the server's release cannot do this; upgrade ringport there")
        }
        false => error,
    }
}

fn commit(Edit { changes, conditions }: Edit) -> Result<((Order, TypedTexts), Vec<Buffer>)> {
    let (mut settings, mut values, mut texts) = (Vec::new(), Vec::new(), TypedTexts::new());
    for (index, (accessor, change)) in (0..).zip(changes) {
        let mut send = |value: Value| {
            let content = value.content();
            values.push(value);
            Setting::Value(content)
        };
        let setting = match change {
            Change::Value(value) => send(value),
            Change::Text(text) => {
                let is_whole = split_accessor(&accessor)?.1.is_empty();
                let guess = if is_whole { Value::text(&*text) } else { guess_from_text(&text)? };
                // Only a short text can be a number, so a long one need not fill the message.
                texts.extend((text.len() <= crate::limits::MAX_ACCESSOR).then_some((index, text)));
                send(guess)
            }
            Change::Checksum(checksum) => Setting::Checksum(checksum),
            Change::Unset => Setting::Unset,
        };
        settings.push((accessor, setting));
    }
    let buffers = gather(&values, &Value::not_carried)?;
    Ok(((Order::Commit { changes: settings, conditions }, texts), buffers))
}
