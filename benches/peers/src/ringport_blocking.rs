//! ringport, through its public API and with default settings.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use ringport::{BlobMut, Client, Code, Error, Request, Responder, Server};
use rivals::child::Step;
use rivals::job::{Contestant::*, Entry, IN_FLIGHT, Job, Pattern};
use rivals::{child, payload};

pub const SERVICE: &str = "bench";
/// Records that [`RingportBatches`] writes at a time.
const BATCH: usize = 256;

pub fn serve(job: &Job) -> Result<()> {
    let Entry { contestant, pattern, size, load } = job.entry;
    match pattern {
        Pattern::Stream if contestant == RingportBatches => {
            listen(job, move |_, responder| stream_batches(size, responder))
        }
        Pattern::Stream => listen(job, move |_, responder| stream(size, responder)),
        Pattern::Blob => listen(job, borrow_blob),
        _ => listen(job, move |request, responder| {
            load.handler.run();
            responder.body(request.body());
        }),
    }
}

fn listen(job: &Job, handler: impl Fn(Request, Responder) + Send + Sync + 'static) -> Result<()> {
    let builder = match job.entry.contestant {
        RingportInline | RingportTcpInline | RingportC => {
            Server::builder().inline_service(SERVICE, handler)
        }
        _ => Server::builder().service(SERVICE, handler),
    };
    let server = match job.entry.contestant {
        RingportTcpInline | RingportTcp => builder.no_auth(true).listen("tcp://127.0.0.1:0")?,
        _ => builder.listen(&job.folder.join("ringport").to_string_lossy())?,
    };
    child::tell_parent(server.address())?;
    server.wait();
    Ok(())
}

fn stream(size: usize, responder: Responder) {
    let records = responder.open();
    let outcome =
        (0..).try_for_each(|step| records.write_with(size, |record| payload::fill(record, step)));
    records.answer(outcome.map(|()| []));
}

fn stream_batches(size: usize, responder: Responder) {
    let (records, mut buffer) = (responder.open(), vec![0; BATCH * size]);
    let outcome = (0..).step_by(BATCH).try_for_each(|first| {
        for (record, step) in buffer.chunks_mut(size).zip(first..) {
            payload::fill(record, step);
        }
        records.write_many(buffer.chunks(size))
    });
    records.answer(outcome.map(|()| []));
}

/// Replies with the blob's length. A request with a body has every byte checked first.
fn borrow_blob(request: Request, responder: Responder) {
    match request.blobs() {
        [blob] if request.body().is_empty() || payload::check(blob, blob.len(), 0).is_ok() => {
            responder.body(blob.len().to_ne_bytes());
        }
        _ => responder.error(Error::new(Code::Invalid, "the blob is missing or damaged")),
    }
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    match entry.pattern {
        Pattern::Pipelined => pipeline(entry, &Client::connect(address)?),
        Pattern::Stream => read_stream(entry, &Client::connect(address)?),
        Pattern::Blob => hand_over_blob(entry, &Client::connect(address)?),
        _ if entry.load.callers > 1 => {
            let client = Client::connect(address)?;
            child::run_threads(entry, || Ok(caller(entry, client.clone())))
        }
        _ => {
            let options = Client::builder().reconnect(entry.contestant == RingportReconnecting);
            child::run_sessions(entry, || Ok(caller(entry, options.connect(address)?)))
        }
    }
}

fn caller(entry: Entry, client: Client) -> impl Step {
    let mut request = vec![0; entry.size];
    move |step| {
        payload::fill(&mut request, step);
        payload::check(&client.call(SERVICE, &request)?, entry.size, step)
    }
}

fn pipeline(entry: Entry, client: &Client) -> Result<()> {
    let mut request = vec![0; entry.size];
    let mut submit = |step| {
        payload::fill(&mut request, step);
        client.submit(SERVICE, &request)
    };
    let mut calls: VecDeque<_> =
        (0..IN_FLIGHT as u64).map(&mut submit).collect::<Result<_, _>>()?;
    child::run(entry, |step| {
        let oldest = calls.pop_front().context("no request is in flight")?;
        payload::check(&oldest.wait()?, entry.size, step)?;
        calls.push_back(submit(step + IN_FLIGHT as u64)?);
        Ok(())
    })
}

fn read_stream(entry: Entry, client: &Client) -> Result<()> {
    let mut call = client.submit(SERVICE, [])?;
    child::run(entry, |step| {
        payload::check(call.next_record()?.context("the stream ended")?, entry.size, step)
    })
}

fn hand_over_blob(entry: Entry, client: &Client) -> Result<()> {
    let mut blob = BlobMut::new(entry.size)?;
    payload::fill(&mut blob, 0);
    let blob = blob.seal()?;
    let send = |body: &str| {
        let reply = client.request(SERVICE).attach(blob.clone()).call(body)?;
        ensure!(reply == entry.size.to_ne_bytes(), "the blob arrived with another length");
        Ok(())
    };
    send("check")?;
    child::run(entry, |_| send(""))
}
