//! The two services, and the client's side of each.

use std::io::Write;
use std::sync::Arc;

use ringport::{Client, Code, Error, Request, Responder, Server, ServerBuilder};

use crate::store::Store;

/// A scan's request: the first key, and the key to stop before.
type Range = (String, Option<String>);

pub(crate) fn server(store: Store) -> ServerBuilder {
    let store = Arc::new(store);
    let for_scans = Arc::clone(&store);
    Server::builder()
        // A lookup never blocks, so it can run on the session's worker.
        .inline_service("get", move |request, responder| serve_get(&store, &request, responder))
        // A scan waits whenever its reader is slow, so it is not inline.
        .service("scan", move |request, responder| serve_scan(&for_scans, &request, responder))
}

fn serve_get(store: &Store, request: &Request, responder: Responder) {
    let key = String::from_utf8_lossy(request.body());
    match store.get(&key) {
        Some(values) => responder.value(values),
        None => responder.error(Error::new(Code::NotFound, format!("no key `{key}`"))),
    }
}

fn serve_scan(store: &Store, request: &Request, responder: Responder) {
    let (from, to): Range = match request.decode() {
        Ok(range) => range,
        Err(error) => return responder.error(error),
    };
    let records = responder.open();
    // A write fails as soon as the client cancels or dies, which ends the scan.
    let outcome = store
        .scan(&from, to.as_deref())
        .try_for_each(|(key, value)| records.write(format!("{key}\t{value}\n")));
    records.answer(outcome.map(|()| ""));
}

pub(crate) fn get(client: &Client, key: &str) -> ringport::Result<Vec<String>> {
    client.call("get", key)?.decode()
}

/// Writes the entries in `range` to `output`, and cancels the scan after `limit` of them.
pub(crate) fn scan(
    client: &Client,
    range: &Range,
    limit: usize,
    mut output: impl Write,
) -> std::io::Result<()> {
    let mut call = client.submit("scan", ringport::encode(range)?)?;
    for _ in 0..limit {
        match call.next_record()? {
            Some(record) => output.write_all(record)?,
            None => break,
        }
    }
    call.cancel();
    match call.wait() {
        Err(error) if error.code() != Code::Cancelled => Err(error.into()),
        _ => output.flush(),
    }
}
