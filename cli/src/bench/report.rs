//! The figures of a run. These types are the format of `--json`.

use ringport_client::Client;
use ringport_wire::link::LinkKind;
use serde::Serialize;

use super::histogram::{self, Bucket};
use crate::measure::{Load, Measurements, SMALL};

#[derive(Serialize)]
pub(super) struct Report {
    pub(super) debug_build: bool,
    /// Always `null`, since nothing is pinned. Programs that read the report expect the key.
    cores: (),
    pub(super) links: Vec<LinkReport>,
    pub(super) skipped: Vec<Skipped>,
}

/// An entry of the address that gave no session.
#[derive(Serialize)]
pub(super) struct Skipped {
    pub(super) address: String,
    pub(super) error: String,
}

#[derive(Serialize)]
pub(super) struct LinkReport {
    pub(super) link: LinkKind,
    pub(super) address: String,
    pub(super) round_trips: Vec<RoundTrip>,
    pub(super) async_round_trips: Vec<RoundTrip>,
    pub(super) pipelined: Vec<Pipelined>,
    pub(super) streams: Vec<Stream>,
}

#[derive(Serialize)]
pub(super) struct RoundTrip {
    #[serde(skip)]
    pub(super) load: Load,
    pooled: bool,
    bytes: usize,
    pub(super) calls: u64,
    pub(super) p50_ns: u64,
    pub(super) p99_ns: u64,
    pub(super) p999_ns: u64,
    pub(super) histogram: Vec<Bucket>,
}

#[derive(Serialize)]
pub(super) struct Pipelined {
    pub(super) in_flight: usize,
    bytes: usize,
    pub(super) calls_per_second: f64,
}

#[derive(Serialize)]
pub(super) struct Stream {
    pub(super) record_bytes: usize,
    pub(super) records_per_second: f64,
    pub(super) bytes_per_second: f64,
}

impl Report {
    pub(super) fn new(links: Vec<LinkReport>, skipped: Vec<Skipped>) -> Self {
        Self { debug_build: cfg!(debug_assertions), cores: (), links, skipped }
    }
}

impl LinkReport {
    /// Leaves out the loads that did not run.
    pub(super) fn new(
        client: &Client,
        measurements: impl Iterator<Item = (Load, Measurements)>,
    ) -> Self {
        let (mut round_trips, mut async_round_trips, mut pipelined, mut streams) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (load, measured) in measurements.filter(|(_, measured)| measured.count > 0) {
            let rate = measured.per_second();
            match load {
                Load::RoundTrip(bytes) => round_trips.push(RoundTrip::new(load, bytes, &measured)),
                Load::Async => async_round_trips.push(RoundTrip::new(load, SMALL, &measured)),
                Load::Pooled => round_trips.push(RoundTrip::new(load, 0, &measured)),
                Load::Pipelined(in_flight) => {
                    pipelined.push(Pipelined { in_flight, bytes: SMALL, calls_per_second: rate });
                }
                Load::Stream(record_bytes) => streams.push(Stream {
                    record_bytes,
                    records_per_second: rate,
                    bytes_per_second: rate * record_bytes as f64,
                }),
            }
        }
        let (link, address) = (client.link(), client.address().into());
        Self { link, address, round_trips, async_round_trips, pipelined, streams }
    }
}

impl RoundTrip {
    fn new(load: Load, bytes: usize, Measurements { count, latencies, .. }: &Measurements) -> Self {
        Self {
            load,
            pooled: load == Load::Pooled,
            bytes,
            calls: *count,
            p50_ns: latencies.value_at_quantile(0.5),
            p99_ns: latencies.value_at_quantile(0.99),
            p999_ns: latencies.value_at_quantile(0.999),
            histogram: histogram::buckets(latencies),
        }
    }
}
