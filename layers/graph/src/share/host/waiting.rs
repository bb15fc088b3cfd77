//! Requests that wait for the graph. Each is a future, run by whichever thread wakes it, so a
//! thousand watchers take no thread, and a change is sent by the thread that made it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use ringport_common::sync::lock;
use ringport_common::task;
use ringport_endpoint::{Responder, Session, Signals};
use ringport_ipc::Blob;
use ringport_wire::codec::encode;
use ringport_wire::{Code, Error, Result};

use super::{Host, answer, pack};
use crate::data::{Buffer, Checksum, Value};
use crate::handle::Graph;
use crate::limits::MAX_INLINE;
use crate::protocol::GetAnswer;
use crate::protocol::parcel::{Parcel, fit_status};
use crate::status::Reason;

impl Host {
    pub(super) fn get(
        &self,
        accessor: String,
        unless: Option<Checksum>,
        session: &Session,
        responder: Responder,
    ) {
        let (graph, session) = (self.graph.clone(), session.clone());
        task::spawn(async move {
            let seen =
                until_stopping(responder.signals(), next_status(&graph, &accessor, unless)).await;
            let parcel = seen.and_then(|(GetAnswer { status, mark }, value)| {
                let get_answer =
                    GetAnswer { status: fit_status(status, session.max_message()), mark };
                let buffer = value.map(|value| buffer_to_send(&graph, &value)).transpose()?;
                pack(&session, &get_answer, buffer.as_slice())
            });
            Parcel::try_answer(responder, parcel);
        });
    }

    pub(super) fn settle(&self, session: &Session, responder: Responder) {
        let (graph, session) = (self.graph.clone(), session.clone());
        task::spawn(async move {
            let settled = async {
                graph.settle_async().await;
                Ok(())
            };
            let outcome = until_stopping(responder.signals(), settled).await;
            Parcel::try_answer(responder, answer(&session, outcome));
        });
    }

    pub(super) fn register(
        &self,
        name: String,
        version: String,
        session: &Session,
        responder: Responder,
    ) {
        let (core, stream) = (Arc::clone(self.graph.core()), responder.open());
        let id = match core.runner.workers.add(name, version, session.id(), stream.writer()) {
            Ok(id) => id,
            Err(error) => return stream.answer(Err::<&str, _>(error)),
        };
        let _ = core.act(|state| state.machine.retry(None, |reason| reason == Reason::Interrupted));
        task::spawn(async move {
            stream.signals().stopping().await;
            core.runner.workers.remove(id);
            stream.close().body([]);
        });
    }
}

/// Waits until `accessor` is not pending and its mark is not `unless`.
async fn next_status(
    graph: &Graph,
    accessor: &str,
    unless: Option<Checksum>,
) -> Result<(GetAnswer, Option<Value>)> {
    let mut watch = graph.watch_async(accessor).await?;
    loop {
        let value = watch.next_value_async().await.ok();
        let mark = Checksum::of(&encode(watch.status())?);
        if unless != Some(mark) {
            return Ok((GetAnswer { status: watch.status().clone(), mark }, value));
        }
    }
}

/// The buffer in which to send `value`. A long value moves into a blob the first time that it is
/// sent, and stays there for all clients.
fn buffer_to_send(graph: &Graph, value: &Value) -> Result<Buffer> {
    Value::check_len(value.as_bytes().len() as u64)?;
    if matches!(value.buffer(), Buffer::Shared(_)) || value.as_bytes().len() <= MAX_INLINE {
        return Ok(value.buffer().clone());
    }
    let buffer = Buffer::Shared(Blob::copy_from(value.as_bytes())?);
    lock(&graph.core().state).machine.replace_buffer(&value.checksum(), buffer.clone());
    Ok(buffer)
}

/// Awaits `work`, or fails once the request is stopping. Work that is ready at once wins even then.
async fn until_stopping<T>(signals: Signals, work: impl Future<Output = Result<T>>) -> Result<T> {
    let (mut work, mut stopping) = (pin!(work), pin!(signals.stopping()));
    poll_fn(|context| match work.as_mut().poll(context) {
        Poll::Pending => stopping.as_mut().poll(context).map(|()| Err(shutting_down())),
        ready => ready,
    })
    .await
}

pub(super) fn shutting_down() -> Error {
    Error::new(Code::SessionClosed, "the session is shutting down")
}
