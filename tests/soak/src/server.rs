//! The server's process. It prints its address, and then a line for each loss that it sees.

use std::alloc::System;
use std::time::Duration;

use cap::Cap;
use ringport::{Error, Request, Responder, Result, Server, Shutdown, SubChannel};

use crate::{Outcome, message, token, wait_for_stop};

/// Counts the bytes in use, which shows a leak far too small for resident memory to show.
#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

pub(crate) fn run(address: &str) -> Outcome {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build()?;
    let server = Server::builder()
        .runtime(runtime.handle().clone())
        .token(token()?)
        .inline_service("echo", echo)
        .inline_service("heap", |_, responder| responder.value(&HEAP.allocated()))
        .service("default_echo", echo)
        .pooled_service("pooled_echo", echo)
        .async_service("async_echo", |request, responder| async { echo(request, responder) })
        .async_service("spawned_echo", |request, responder| async {
            tokio::task::yield_now().await;
            echo(request, responder);
        })
        .async_service("async_stream", |request, responder| async move {
            let records = responder.open();
            let outcome = stream_async(&request, &records).await;
            records.answer(outcome.map(|()| request.body()));
        })
        .service("stream", |request, responder| {
            let records = responder.open();
            let outcome = stream(&request, &records);
            records.answer(outcome.map(|()| request.body()));
        })
        .service("mirror", |mut request, responder| {
            let records = responder.open();
            let outcome = mirror(&mut request, &records);
            records.answer(outcome.map(|()| request.body()));
        })
        .service("until_cancelled", |_, responder| {
            let _ = responder.signals().wait_cancelled(None);
            responder.error(Error::cancelled());
        })
        .service("end_session", |request, responder| {
            request.session().start_shutdown(Shutdown::Graceful);
            responder.body(request.body());
        })
        .listen(address)?;
    println!("{}", server.address());
    wait_for_stop();

    let stats = server.stats();
    if stats.sessions > 0 || stats.sessions_dropped > 0 || stats.sessions_refused > 0 {
        return Err(format!("sessions are left, or were dropped or refused: {stats:?}").into());
    }
    server.start_shutdown(Shutdown::Graceful);
    server.wait_timeout(Duration::from_secs(10)).map_err(|_| "the server hangs".into())
}

/// Reports a damaged message from the server too, since the client that sent it may be dead.
fn check(what: &str, bytes: &[u8]) {
    if !message::is_intact(bytes) {
        println!("loss the server got a damaged {what} of {} bytes", bytes.len());
    }
}

fn echo(request: Request, responder: Responder) {
    check("request", request.body());
    request.blobs().iter().for_each(|blob| check("blob", blob));
    request.blobs().iter().cloned().fold(responder, Responder::attach).body(request.body());
}

fn stream(request: &Request, records: &SubChannel) -> Result<()> {
    let (seed, count, longest): (u64, u64, usize) = request.decode()?;
    (0..count).try_for_each(|index| {
        let record = message::record(seed, index, longest);
        match index % 2 {
            0 => records.write(record),
            _ => records.write_with(record.len(), |place| place.copy_from_slice(&record)),
        }
    })
}

async fn stream_async(request: &Request, records: &SubChannel) -> Result<()> {
    let (seed, count, longest): (u64, u64, usize) = request.decode()?;
    for index in 0..count {
        records.write_async(message::record(seed, index, longest)).await?;
    }
    Ok(())
}

fn mirror(request: &mut Request, records: &SubChannel) -> Result<()> {
    let mut upload = request.take_upload().ok_or_else(|| Error::failed("there is no upload"))?;
    while let Some(record) = upload.next_record()? {
        check("record", record);
        records.write(record)?;
    }
    Ok(())
}
