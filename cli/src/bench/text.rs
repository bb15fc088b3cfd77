//! The figures of a run, for people.

use ringport_common::text::printable;

use super::histogram;
use super::report::{LinkReport, Report, RoundTrip};
use crate::connect::link_name;
use crate::measure::{Load, SMALL};
use crate::output::table::{Align, Table};
use crate::output::units;

pub(super) fn render(title: &str, report: &Report) -> String {
    let mut head = vec![title.to_owned()];
    head.extend(report.skipped.iter().map(|entry| format!("Skipped: {}", printable(&entry.error))));
    if report.debug_build {
        head.push("This is a debug build; a release build is much faster.".into());
    }
    let mut paragraphs = vec![head.join("\n")];
    for link in &report.links {
        paragraphs.push(format!("{} at {}", link_name(link.link), printable(&link.address)));
        let small = small_calls(link)
            .map(|calls| histogram::draw(&format!("{SMALL} B round trip"), &calls.histogram));
        let tables = [round_trips(link), throughput(link)].into_iter().chain(small);
        paragraphs.extend(tables.map(|table| format!("  {table}").replace('\n', "\n  ")));
    }
    paragraphs.extend(comparison(&report.links));
    paragraphs.join("\n\n")
}

pub(super) fn name(load: Load) -> String {
    let size = |bytes: usize| match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} B"),
    };
    match load {
        Load::RoundTrip(bytes) => format!("{} echo", size(bytes)),
        Load::Async => format!("{} async echo", size(SMALL)),
        Load::Pooled => "pooled service".into(),
        Load::Pipelined(depth) => format!("{depth} calls in flight"),
        Load::Stream(bytes) => format!("stream of {} records", size(bytes)),
    }
}

fn round_trips(link: &LinkReport) -> Table {
    let figures = ["p50", "p99", "p99.9", "calls"].map(|heading| (heading, Align::Right));
    let mut table = Table::new([("round trip", Align::Left)].into_iter().chain(figures));
    for trip in link.round_trips.iter().chain(&link.async_round_trips) {
        let [p50, p99, p999] = [trip.p50_ns, trip.p99_ns, trip.p999_ns].map(units::nanoseconds);
        table.row([name(trip.load), p50, p99, p999, trip.calls.to_string()]);
    }
    table
}

fn throughput(link: &LinkReport) -> Table {
    let mut table =
        Table::new([("throughput", Align::Left), ("a second", Align::Right), ("", Align::Right)]);
    for calls in &link.pipelined {
        table.row([name(Load::Pipelined(calls.in_flight)), units::amount(calls.calls_per_second)]);
    }
    for stream in &link.streams {
        table.row([
            name(Load::Stream(stream.record_bytes)),
            units::amount(stream.records_per_second),
            format!("{}/s", units::size(stream.bytes_per_second as u64)),
        ]);
    }
    table
}

/// A sentence that compares small calls on the first link and on the first link of another kind.
fn comparison(links: &[LinkReport]) -> Option<String> {
    let first = links.first()?;
    let other = links.iter().find(|link| link.link != first.link)?;
    let mut medians = [(small_calls(first)?.p50_ns, first), (small_calls(other)?.p50_ns, other)];
    medians.sort_by_key(|&(median, _)| median);
    let [(fast, winner), (slow, loser)] = medians;
    let (ratio, winner, loser) = (slow as f64 / fast as f64, winner.link, loser.link);
    Some(format!("For a {SMALL} B round trip, {winner} is {ratio:.1} x as fast as {loser}."))
}

fn small_calls(link: &LinkReport) -> Option<&RoundTrip> {
    link.round_trips.iter().find(|trip| trip.load == Load::RoundTrip(SMALL))
}
