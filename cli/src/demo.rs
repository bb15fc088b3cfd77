//! `ringport demo`: the same steps over shared memory and over the TCP fallback.

use std::fmt::Display;
use std::time::{Duration, Instant};

use ringport_client::{Call, Client};
use ringport_common::text::printable;
use ringport_wire::frame::Shutdown;
use ringport_wire::{Code, Error, Result};

use crate::Rerun;
use crate::connect::link_name;
use crate::failure::Outcome;
use crate::interrupt::Interrupt;
use crate::measure::{Load, LoadRunner, Measurements, SMALL, expect};
use crate::output::{line, units};
use crate::own_server::OwnServer;
use crate::services::{COUNT, ECHO, SLEEP};

/// How long to time each kind of round trip on each link.
const CALLING_TIME: Duration = Duration::from_millis(500);
/// Round trips that a median needs. On a crowded machine they take longer than [`CALLING_TIME`].
const MIN_CALLS: u64 = 1000;
/// Records in the timed stream.
const RECORDS: u64 = 100_000;
/// Records left unread at the shutdown. They fit in a window, so the service can finish.
const UNREAD_RECORDS: u64 = 1000;

pub(crate) fn run(rerun: Rerun<'_>) -> Outcome {
    let interrupt = Interrupt::watch()?;
    let server = OwnServer::start(rerun)?;
    let OwnServer { socket, tcp, .. } = &server;
    line(format_args!("Started server process {} (nothing is pinned)", server.pid()))?;
    line(format_args!("listening on {},{tcp}", printable(socket)))?;

    let builder = server.client("demo");
    let runner =
        |address: String| LoadRunner::new(builder.connect(&address)?, &builder, &interrupt);
    let shm = demonstrate_link("Over shared memory", &runner(format!("{socket},{tcp}"))?)?;
    let tcp =
        demonstrate_link("Over the TCP fallback", &runner(format!("{socket}-absent,{tcp}"))?)?;
    server.stop()?;
    interrupt.check()?;

    let is_undisturbed = [&shm, &tcp].into_iter().all(is_undisturbed);
    let [shm, tcp] = [shm, tcp].map(|measured| measured.latencies.value_at_quantile(0.5));
    let ratio = tcp as f64 / shm as f64;
    let (shm, tcp) = (units::nanoseconds(shm), units::nanoseconds(tcp));
    line(format_args!("\nA round trip takes {shm} over shared memory and {tcp} over TCP."))?;
    line(format_args!("Shared memory is {ratio:.1} x as fast as TCP."))?;
    if !is_undisturbed {
        line("Many calls were held up, as when other work has the cores; try an idle machine.")?;
    }
    if cfg!(debug_assertions) {
        line("This is a debug build; a release build is much faster.")?;
    }
    Ok(())
}

/// Whether most of the time went on ordinary round trips, and not on a few that waited for a core.
fn is_undisturbed(measured: &Measurements) -> bool {
    measured.latencies.mean() < 2.0 * measured.latencies.value_at_quantile(0.5) as f64
}

/// Runs every step of the demo on one link, and returns the timings of its blocking calls.
fn demonstrate_link(title: &str, runner: &LoadRunner<'_>) -> Outcome<Measurements> {
    let LoadRunner { client, interrupt, .. } = runner;
    line(format_args!("\n{title}"))?;
    for fallback in client.fallbacks() {
        print_step("fallback", &fallback.error)?;
    }
    let (link, address) = (link_name(client.link()), printable(client.address()));
    print_step("link", format_args!("{link} at {address}"))?;
    let round_trips = calls("calls", Load::RoundTrip(SMALL), runner)?;
    calls("async", Load::Async, runner)?;
    for part in [stream, cancel, shutdown] {
        interrupt.check()?;
        part(client)?;
    }
    Ok(round_trips)
}

fn calls(name: &str, load: Load, runner: &LoadRunner<'_>) -> Outcome<Measurements> {
    let mut measured = Measurements::new();
    while measured.count < MIN_CALLS {
        runner.run(load, CALLING_TIME, &mut measured)?;
    }
    let [p50, p99] =
        [0.5, 0.99].map(|q| units::nanoseconds(measured.latencies.value_at_quantile(q)));
    let count = measured.count;
    print_step(name, format_args!("{count} echoes of {SMALL} bytes: median {p50}, p99 {p99}"))?;
    Ok(measured)
}

fn stream(client: &Client) -> Outcome {
    let start = Instant::now();
    read_count(client.submit(COUNT, RECORDS.to_string())?, RECORDS)?;
    let elapsed = start.elapsed();
    let (time, rate) =
        (units::time(elapsed), units::amount(RECORDS as f64 / elapsed.as_secs_f64()));
    print_step(
        "stream",
        format_args!("{RECORDS} records, all in order, in {time}: {rate} a second"),
    )
}

fn cancel(client: &Client) -> Outcome {
    let mut call = client.submit(SLEEP, "60000")?;
    // This gives the handler time to start, so that the cancel has something to stop.
    expect_error(call.wait_timeout(Duration::from_millis(20)), Code::TimedOut)?;
    let start = Instant::now();
    call.cancel();
    expect_error(call.wait(), Code::Cancelled)?;
    let time = units::time(start.elapsed());
    print_step("cancel", format_args!("a 60 s sleep answered {} after {time}", Code::Cancelled))
}

fn shutdown(client: &Client) -> Outcome {
    let running = client.submit(SLEEP, "50")?;
    let unread = client.submit(COUNT, UNREAD_RECORDS.to_string())?;
    let start = Instant::now();
    client.start_shutdown(Shutdown::Graceful)?;
    expect_error(client.call(ECHO, "too late"), Code::SessionClosed)?;
    running.wait()?;
    read_count(unread, UNREAD_RECORDS)?;
    client.shutdown(Shutdown::Graceful)?;
    let (time, closed) = (units::time(start.elapsed()), Code::SessionClosed);
    print_step("shutdown", format_args!("graceful, in {time}: a running 50 ms sleep finished,"))?;
    print_step(
        "",
        format_args!("{UNREAD_RECORDS} unread records arrived, and a new call got {closed}"),
    )
}

/// Reads an answer of `count`, and checks that it is the lines 1 to `last`.
fn read_count(mut call: Call, last: u64) -> Outcome {
    let mut seen = 0;
    while let Some(record) = call.next_record()? {
        seen += 1;
        let number = str::from_utf8(record).ok().and_then(|line| line.trim_end().parse().ok());
        expect(COUNT, number == Some(seen))?;
    }
    expect(COUNT, call.wait()?.is_empty() && seen == last)
}

fn expect_error<T>(outcome: Result<T>, code: Code) -> Result<()> {
    match outcome {
        Err(error) if error.code() == code => Ok(()),
        Err(error) => Err(error),
        Ok(_) => Err(Error::failed(format_args!("a call that should get {code} got a reply"))),
    }
}

fn print_step(name: &str, result: impl Display) -> Outcome {
    line(format_args!("  {name:<10}{result}"))
}
