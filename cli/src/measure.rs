//! Timed loads on the diagnostic services. Every answer is checked.

use std::collections::VecDeque;
use std::hint::black_box;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use ringport_client::{Client, ClientBuilder};
use ringport_wire::{Code, Error};
use tokio::runtime::{Builder, Runtime};

use crate::failure::{Failure, Outcome};
use crate::interrupt::Interrupt;
use crate::services::{ASYNC_ECHO, COUNT, ECHO, SLEEP};

/// Bytes in the body of a small call.
pub(crate) const SMALL: usize = 32;
/// Calls or records between two readings of the clock, where they are not timed one by one.
const BATCH: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Load {
    /// One call at a time to a default service, with this many bytes each way.
    RoundTrip(usize),
    /// One small call at a time, from a Tokio task to an async service.
    Async,
    /// One call at a time to a pooled service that does nothing.
    Pooled,
    /// This many small calls in flight.
    Pipelined(usize),
    /// A stream of records of this many bytes, each read in full.
    Stream(usize),
}

/// What the runs of one load add up to.
pub(crate) struct Measurements {
    /// Calls or records.
    pub(crate) count: u64,
    pub(crate) elapsed: Duration,
    /// Nanoseconds that each call took, for the loads that make one at a time.
    pub(crate) latencies: Histogram<u64>,
}

impl Measurements {
    pub(crate) fn new() -> Self {
        const HOUR: u64 = 3_600_000_000_000;
        let latencies = Histogram::new_with_max(HOUR, 3).expect("the bounds are valid");
        Self { count: 0, elapsed: Duration::ZERO, latencies }
    }

    pub(crate) fn per_second(&self) -> f64 {
        self.count as f64 / self.elapsed.as_secs_f64()
    }
}

/// Runs loads on one link.
pub(crate) struct LoadRunner<'a> {
    pub(crate) client: Client,
    /// A second session, as an async program would open it, if the server has an async service.
    asynchronous: Option<(Client, Runtime)>,
    pub(crate) interrupt: &'a Interrupt,
}

/// Times calls one by one, after a warm-up.
struct Stopwatch {
    warm_up_end: Instant,
    end: Instant,
}

impl Stopwatch {
    fn start(time: Duration) -> Self {
        let now = Instant::now();
        Self { warm_up_end: now + warm_up(time), end: now + time }
    }

    /// Records a call that has just been answered. Returns whether the time is up.
    fn record(&self, sent: Instant, measured: &mut Measurements) -> bool {
        let answered = Instant::now();
        if sent >= self.warm_up_end {
            measured.count += 1;
            measured.elapsed += answered - sent;
            measured.latencies.saturating_record((answered - sent).as_nanos() as u64);
        }
        sent >= self.warm_up_end && answered >= self.end
    }
}

impl<'a> LoadRunner<'a> {
    /// Measures with `client`. `builder`, which connected it, opens the session for async calls.
    pub(crate) fn new(
        client: Client,
        builder: &ClientBuilder,
        interrupt: &'a Interrupt,
    ) -> Outcome<Self> {
        let connect = || -> Outcome<_> {
            let runtime = runtime()?;
            Ok((runtime.block_on(builder.connect_async(client.address()))?, runtime))
        };
        let asynchronous = client.services().contains(&ASYNC_ECHO).then(connect).transpose()?;
        Ok(Self { client, asynchronous, interrupt })
    }

    /// Runs `load` for about `time`, and adds all but a warm-up to `measured`: at least one call or
    /// record, if the server has the service.
    pub(crate) fn run(&self, load: Load, time: Duration, measured: &mut Measurements) -> Outcome {
        match load {
            Load::RoundTrip(size) => {
                let body = pattern(size);
                self.one_at_a_time(ECHO, &body, &body, time, measured)
            }
            Load::Async => self.one_at_a_time_async(time, measured),
            Load::Pooled => self.one_at_a_time(SLEEP, b"0", b"", time, measured),
            Load::Pipelined(depth) => self.pipelined(depth, time, measured),
            Load::Stream(size) => self.stream(size, time, measured),
        }
    }

    fn one_at_a_time(
        &self,
        service: &str,
        body: &[u8],
        expected: &[u8],
        time: Duration,
        measured: &mut Measurements,
    ) -> Outcome {
        let stopwatch = Stopwatch::start(time);
        loop {
            let sent = Instant::now();
            let reply = self.client.call(service, body)?;
            let is_last = stopwatch.record(sent, measured);
            expect(service, reply == expected)?;
            self.interrupt.check()?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn one_at_a_time_async(&self, time: Duration, measured: &mut Measurements) -> Outcome {
        let Some((client, runtime)) = &self.asynchronous else { return Ok(()) };
        let (body, stopwatch) = (pattern(SMALL), Stopwatch::start(time));
        runtime.block_on(async {
            loop {
                let sent = Instant::now();
                let reply = client.call_async(ASYNC_ECHO, &body).await?;
                let is_last = stopwatch.record(sent, measured);
                expect(ASYNC_ECHO, reply == body)?;
                self.interrupt.check()?;
                if is_last {
                    return Ok(());
                }
            }
        })
    }

    fn pipelined(&self, depth: usize, time: Duration, measured: &mut Measurements) -> Outcome {
        let (body, mut calls) = (pattern(SMALL), VecDeque::with_capacity(depth));
        self.in_batches(time, measured, || {
            while calls.len() < depth {
                calls.push_back(self.client.submit(ECHO, &body)?);
            }
            calls.pop_front().map_or(Ok(()), |call| expect(ECHO, call.wait()? == body))
        })?;
        calls.into_iter().try_for_each(|call| expect(ECHO, call.wait()? == body))
    }

    fn stream(&self, size: usize, time: Duration, measured: &mut Measurements) -> Outcome {
        let mut call = self.client.submit(COUNT, format!("{} {size}", u64::MAX))?;
        self.in_batches(time, measured, || {
            let record = call.next_record()?.unwrap_or_default();
            black_box(record.iter().fold(0, |sum, byte| sum ^ byte));
            expect(COUNT, record.len() == size)
        })?;
        call.cancel();
        match call.wait() {
            Err(error) if error.code() != Code::Cancelled => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn in_batches(
        &self,
        time: Duration,
        measured: &mut Measurements,
        mut step: impl FnMut() -> Outcome,
    ) -> Outcome {
        let mut run_for = |time| -> Outcome<_> {
            let (start, mut count) = (Instant::now(), 0);
            while count == 0 || start.elapsed() < time {
                (0..BATCH).try_for_each(|_| step())?;
                self.interrupt.check()?;
                count += BATCH;
            }
            Ok((count, start.elapsed()))
        };
        run_for(warm_up(time))?;
        let (count, elapsed) = run_for(time - warm_up(time))?;
        measured.count += count;
        measured.elapsed += elapsed;
        Ok(())
    }
}

/// Fails unless `service` did what it does in `ringport serve`.
#[inline]
pub(crate) fn expect(service: &str, is_right: bool) -> Outcome {
    if is_right { Ok(()) } else { Err(wrong_answer(service)) }
}

#[cold]
fn wrong_answer(service: &str) -> Failure {
    let error = Error::failed(format_args!("`{service}` gave an unexpected answer"));
    Failure::with_cure(&error, "use a server that `ringport serve` of this version started")
}

/// A runtime on the calling thread.
pub(crate) fn runtime() -> Outcome<Runtime> {
    let runtime = Builder::new_current_thread().enable_io().build();
    Ok(runtime.map_err(|cause| Error::system("start an async runtime", cause))?)
}

fn warm_up(time: Duration) -> Duration {
    time / 10
}

fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251) as u8).collect()
}
