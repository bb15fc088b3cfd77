//! Following one cell of a graph in another process.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use ringport_client::{Call, Client, Reply};
use ringport_wire::{Code, Deadline, Error, Result};

use crate::data::{Checksum, Value};
use crate::protocol::parcel::{Parcel, unpack};
use crate::protocol::{GetAnswer, Order};
use crate::status::{Cause, Status};

/// The requests behind a watch on a served graph. It asks for the next state only when its user
/// does, so a slow one costs the server nothing, and gets the newest state and not a backlog.
pub(super) struct WatchPoller {
    client: Arc<Client>,
    /// The `Get` that has been sent and not yet answered.
    call: Option<Call>,
    /// The mark of the last status received.
    mark: Option<Checksum>,
}

type Seen = (Status, Result<Value>);

impl WatchPoller {
    pub(super) fn new(client: Arc<Client>) -> Self {
        Self { client, call: None, mark: None }
    }

    pub(super) fn wait(&mut self, accessor: &str, deadline: Deadline) -> Result<Seen> {
        let reply = match (self.call(accessor)?, deadline.remaining()) {
            (call, _) if deadline == Deadline::Now => call.try_wait(),
            (call, left) => call.wait_timeout(left.unwrap_or(Duration::MAX)),
        };
        match reply {
            Err(error) if matches!(error.code(), Code::WouldBlock | Code::TimedOut) => Err(error),
            reply => self.read(accessor, reply),
        }
    }

    pub(super) fn poll(&mut self, accessor: &str, context: &Context<'_>) -> Poll<Result<Seen>> {
        let call = self.call(accessor)?;
        // No record comes, so this is ready when the reply is.
        let reply = ready!(call.poll_next_record(context)).map(drop).and_then(|()| call.try_wait());
        Poll::Ready(self.read(accessor, reply))
    }

    fn call(&mut self, accessor: &str) -> Result<&mut Call> {
        let call = match self.call.take() {
            Some(call) => call,
            None => {
                let order = Order::Get { accessor: accessor.into(), unless: self.mark };
                let (request, body) = Parcel::order(&self.client, &order, &[])?;
                request.submit(body)?
            }
        };
        Ok(self.call.insert(call))
    }

    fn read(&mut self, accessor: &str, reply: Result<Reply>) -> Result<Seen> {
        self.call = None;
        let reply = reply?;
        let (GetAnswer { status, mark }, mut buffers) = unpack(&reply, reply.blobs())?;
        self.mark = Some(mark);
        let value = match (&status, buffers.pop()) {
            (Status::Ready(content), Some(buffer)) => Ok(Value::known((*content).into(), buffer)),
            (Status::Void(causes), _) => Err(Cause::error(accessor, causes)),
            _ => return Err(Error::protocol("the graph answered with no value")),
        };
        Ok((status, value))
    }
}
