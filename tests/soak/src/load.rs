//! What clients do. Each action checks its own answers, and returns how many calls it made.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use ringport::{Blob, Call, Client, Code, Result, Shutdown, encode};

use crate::{Outcome, message};

pub(crate) type Action = fn(&Client, &mut Rng) -> Outcome<usize>;

/// The actions that leave the session open.
pub(crate) const ACTIONS: [(&str, Action); 9] = [
    ("small calls", small_calls),
    ("a large call", large_call),
    ("concurrent calls", concurrent_calls),
    ("a stream", whole_stream),
    ("an upload", upload),
    ("blobs", blobs),
    ("cancels", cancels),
    ("deadlines", deadlines),
    ("async calls", async_calls),
];

/// A request for a stream, and what it must give.
struct Stream {
    service: &'static str,
    seed: u64,
    count: u64,
    longest: usize,
}

impl Stream {
    /// Its records are small, or large enough for a lane, or now and then too large for one.
    fn new(random: &mut Rng) -> Self {
        let shapes = [(2000, 100), (200, 16 << 10), (40, 128 << 10), (4, 1 << 20)];
        let (most, longest) = shapes[random.usize(..shapes.len())];
        let service = if random.bool() { "stream" } else { "async_stream" };
        Self { service, seed: random.u64(..), count: random.u64(..=most), longest }
    }

    fn body(&self) -> Result<Vec<u8>> {
        encode(&(self.seed, self.count, self.longest))
    }

    fn records(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.count).map(|index| message::record(self.seed, index, self.longest))
    }

    fn read(&self, mut call: Call) -> Outcome {
        for record in self.records() {
            expect_same(call.next_record()?.ok_or("a stream ended early")?, &record)?;
        }
        if call.next_record()?.is_some() {
            return Err("a stream has a record too many".into());
        }
        expect_same(&call.wait()?, &self.body()?)
    }
}

fn expect_same(got: &[u8], expected: &[u8]) -> Outcome {
    let wrong = || format!("got {} wrong bytes in place of {}", got.len(), expected.len()).into();
    (got == expected).then_some(()).ok_or_else(wrong)
}

fn fails_with(code: Code, outcome: Result<impl Debug>) -> Outcome {
    match outcome {
        Err(error) if error.code() == code => Ok(()),
        other => Err(format!("got {other:?} in place of {code}").into()),
    }
}

/// A message of up to `1 << bits` bytes, with every order of size as likely.
fn body(random: &mut Rng, bits: u32) -> Vec<u8> {
    let longest = 1 << random.u32(3..=bits);
    message::make(random.u64(..), random.usize(..=longest))
}

fn echo(random: &mut Rng) -> &'static str {
    const ALL: [&str; 5] = ["echo", "default_echo", "pooled_echo", "async_echo", "spawned_echo"];
    ALL[random.usize(..ALL.len())]
}

/// Small calls, as fast as they can be made, with a number of them in flight.
pub(crate) fn flood(client: &Client, random: &mut Rng) -> Outcome<usize> {
    const COUNT: usize = 20_000;
    let service = ["echo", "default_echo", "async_echo"][random.usize(..3)];
    let (width, mut calls) = (random.usize(32..128), VecDeque::new());
    let check = |(call, body): (Call, Vec<u8>)| expect_same(&call.wait()?, &body);
    for _ in 0..COUNT {
        if calls.len() == width {
            calls.drain(..width / 2).try_for_each(check)?;
        }
        let body = message::make(random.u64(..), 16);
        calls.push_back((client.submit(service, &body)?, body));
    }
    calls.into_iter().try_for_each(check).map(|()| COUNT)
}

fn small_calls(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let (service, count) = (echo(random), random.usize(1..300));
    for _ in 0..count {
        let body = body(random, 9);
        expect_same(&client.call(service, &body)?, &body)?;
    }
    Ok(count)
}

fn large_call(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let body = message::make(random.u64(..), random.usize(..4 << 20));
    expect_same(&client.call(echo(random), &body)?, &body).map(|()| 1)
}

fn submit_many(client: &Client, random: &mut Rng) -> Result<Vec<(Call, Vec<u8>)>> {
    let count = random.usize(1..100);
    let submit = |_| {
        let body = body(random, 17);
        Ok((client.submit(echo(random), &body)?, body))
    };
    (0..count).map(submit).collect()
}

fn collect(mut calls: Vec<(Call, Vec<u8>)>, random: &mut Rng) -> Outcome<usize> {
    random.shuffle(&mut calls);
    calls.into_iter().map(|(call, body)| expect_same(&call.wait()?, &body).map(|()| 1)).sum()
}

fn concurrent_calls(client: &Client, random: &mut Rng) -> Outcome<usize> {
    collect(submit_many(client, random)?, random)
}

fn whole_stream(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let stream = Stream::new(random);
    stream.read(client.submit(stream.service, stream.body()?)?).map(|()| 1)
}

fn upload(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let stream = &Stream::new(random);
    let (mut upload, call) = client.request("mirror").duplex(stream.body()?)?;
    thread::scope(|scope| {
        // A write that fails leaves the reader short of records, and that reports it.
        scope.spawn(move || {
            stream.records().try_for_each(|r| upload.write(r)).map(|()| upload.finish())
        });
        stream.read(call).map(|()| 1)
    })
}

fn blobs(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let contents: Vec<_> = (0..random.usize(1..4)).map(|_| body(random, 21)).collect();
    let (mut request, body) = (client.request(echo(random)), body(random, 9));
    for content in &contents {
        request = request.attach(Blob::copy_from(content)?);
    }
    let reply = request.call(&body)?;
    if !reply.blobs().iter().map(|blob| &blob[..]).eq(contents.iter().map(Vec::as_slice)) {
        return Err("the blobs came back different".into());
    }
    expect_same(&reply, &body).map(|()| 1)
}

fn cancels(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let waiting = client.submit("until_cancelled", "")?;
    drop(client.submit(echo(random), body(random, 17))?);
    let endless = Stream { count: u64::MAX, ..Stream::new(random) };
    let mut call = client.submit(endless.service, endless.body()?)?;
    for record in endless.records().take(random.usize(..5)) {
        expect_same(call.next_record()?.ok_or("an endless stream ended")?, &record)?;
    }
    call.cancel();
    waiting.cancel();
    fails_with(Code::Cancelled, call.wait())?;
    fails_with(Code::Cancelled, waiting.wait()).map(|()| 3)
}

fn deadlines(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let (timeout, body) = (Duration::from_micros(random.u64(1..1000)), body(random, 17));
    fails_with(Code::TimedOut, client.call_timeout("until_cancelled", "", timeout))?;
    match client.call_timeout(echo(random), &body, timeout / 10) {
        Ok(reply) => expect_same(&reply, &body),
        late => fails_with(Code::TimedOut, late),
    }
    .map(|()| 2)
}

fn async_calls(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let (stream, bodies) = (Stream::new(random), [(); 20].map(|()| body(random, 17)));
    let reading = async {
        let mut call = client.request(stream.service).submit_async(stream.body()?).await?;
        for record in stream.records() {
            expect_same(call.next_record_async().await?.ok_or("a stream ended early")?, &record)?;
        }
        expect_same(&call.wait_async().await?, &stream.body()?)
    };
    let calling = async {
        for body in &bodies {
            expect_same(&client.call_async(echo(random), body).await?, body)?;
        }
        Ok(())
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    runtime.block_on(async { tokio::try_join!(reading, calling) }).map(|_| bodies.len() + 1)
}

/// Has either side end the session, with calls in flight and records unread.
pub(crate) fn graceful_shutdown(client: &Client, random: &mut Rng) -> Outcome<usize> {
    let stream = Stream::new(random);
    let (unread, calls) =
        (client.submit(stream.service, stream.body()?)?, submit_many(client, random)?);
    match random.bool() {
        true => client.start_shutdown(Shutdown::Graceful)?,
        false => drop(client.call("end_session", "")?),
    }
    fails_with(Code::SessionClosed, client.call("echo", body(random, 9)))?;
    let count = collect(calls, random)?;
    stream.read(unread)?;
    client.shutdown(Shutdown::Graceful)?;
    Ok(count + 1)
}
