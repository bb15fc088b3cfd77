//! The cases: who runs, under what load, and what ringport aims for.

mod channels;
mod django;
mod python;
mod restarts;
mod scheduling;
mod tokio;

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use rivals::job::{Contestant, Contestant::*, Entry, IN_FLIGHT, Load, Pattern, Pause};

use crate::race::{Lap, Placement, Score, Track};
use crate::report::{self, Bound, Bound::*, Report, Table};
use crate::{c_client, graph, idle, stages};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;
/// Bytes in a small request.
const SMALL: usize = 32;
/// Long enough for thousands of calls, and too short for the machine to change much in a round.
const TURN: Duration = Duration::from_millis(40);
/// A turn beside busy threads, which has to span many time slices and any adapting to them.
const BUSY_TURN: Duration = Duration::from_millis(300);
/// The CPU time of a handler that computes, and of a caller that computes between calls.
const COMPUTING: Duration = Duration::from_micros(20);

/// The contestants of [`Case::Rtt`].
pub const ROUND_TRIPS: [Contestant; 11] = [
    Floor,
    RingportInline,
    Ringport,
    Aeron,
    Iceoryx2,
    Unix,
    TokioToAsync,
    TokioUnix,
    IpcChannel,
    Tcp,
    Tonic,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Case {
    /// 32-byte round trips
    Rtt,
    /// Calls 200 µs apart
    Gaps,
    /// 4 and 16 threads that share a client
    Threads,
    /// One caller beside 1, 2 and 4 busy threads
    Busy,
    /// Calls from tokio tasks, on both flavours of runtime
    Tokio,
    /// 32-byte round trips from C and from Rust
    C,
    /// 32 requests in flight
    Pipelined,
    /// Round trips of 4 KiB, 64 KiB and 1 MiB
    Sizes,
    /// Calls 1 ms apart
    Sleepy,
    /// Client and server on one core
    OneCore,
    /// 64 client processes on two cores
    Crowd,
    /// Streams of 64 KiB and of 64-byte records
    Stream,
    /// 32-byte round trips over loopback TCP
    Tcp,
    /// 100 and 1,000 idle sessions
    Idle,
    /// Connect, call and close
    Connect,
    /// A client that reconnects, beside a plain one
    Reconnect,
    /// A Python service that computes, in one process and in two
    Workers,
    /// Handing over sealed blobs of 1 MiB and 1 GiB
    Blob,
    /// 32-byte round trips from Python and from asyncio
    Python,
    /// Sending a 100 MB array from Python
    Array,
    /// Ping-pong on a channel, in Rust and in Python
    Channels,
    /// Django's channel layers: send and reply, and broadcasts
    Django,
    /// The cost of a stage, its gain from two cores, and compression
    Stages,
    /// An edit to a cell graph, by its size and beside salsa
    Graph,
    /// 1,000 shell jobs in a graph file, beside make
    GraphJobs,
    /// From a set to a watcher of a served graph, on both links
    GraphWatch,
}

impl Case {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub fn run(self, track: &Track) -> Result<Report> {
        let mut sheet = Sheet { track, report: Report::default(), scores: Vec::new(), scene: "" };
        match self {
            Self::Rtt => rtt(&mut sheet),
            Self::Gaps => scheduling::gaps(&mut sheet),
            Self::Threads => scheduling::threads(&mut sheet),
            Self::Busy => scheduling::busy(&mut sheet),
            Self::Tokio => tokio::run(&mut sheet),
            Self::C => from_c(&mut sheet),
            Self::Pipelined => pipelined(&mut sheet),
            Self::Sizes => sizes(&mut sheet),
            Self::Sleepy => sleepy(&mut sheet),
            Self::OneCore => one_core(&mut sheet),
            Self::Crowd => crowd(&mut sheet),
            Self::Stream => stream(&mut sheet),
            Self::Tcp => tcp(&mut sheet),
            Self::Idle => idle::run(track, &mut sheet.report),
            Self::Connect => connect(&mut sheet),
            Self::Reconnect => restarts::reconnecting(&mut sheet),
            Self::Workers => restarts::workers(&mut sheet),
            Self::Blob => blob(&mut sheet),
            Self::Python => python::calls(&mut sheet),
            Self::Array => python::array(&mut sheet),
            Self::Channels => channels::run(&mut sheet),
            Self::Django => django::run(&mut sheet),
            Self::Stages => stages::run(track, &mut sheet.report),
            Self::Graph => graph::cells::run(track, &mut sheet.report),
            Self::GraphJobs => graph::jobs::run(track, &mut sheet.report),
            Self::GraphWatch => graph::watch::run(track, &mut sheet.report),
        }?;
        Ok(sheet.report)
    }
}

fn rtt(sheet: &mut Sheet) -> Result<()> {
    sheet.race(Heat::unpinned("32-byte round trip", &ROUND_TRIPS, 31))?;
    sheet.compare(RATE, Ringport, Unix, AtLeast(12.0));
    sheet.compare(P50, Ringport, RingportInline, AtMost(1.5));
    sheet.compare(P50, Iceoryx2, Ringport, AtLeast(2.5));
    sheet.compare(P50, Iceoryx2, RingportInline, AtLeast(5.0));
    sheet.compare(P99, Iceoryx2, RingportInline, AtLeast(5.0));
    sheet.compare(P50, RingportInline, Aeron, AtMost(1.0));
    Ok(())
}

fn from_c(sheet: &mut Sheet) -> Result<()> {
    if sheet.track.admits(RingportC) {
        c_client::build()?;
    }
    let field = [Floor, RingportInline, RingportC];
    sheet.race(Heat::new("32-byte round trip from C", &field, Pattern::Call, &[SMALL], 61))?;
    sheet.compare(P50, RingportC, RingportInline, AtMost(1.15));
    Ok(())
}

fn pipelined(sheet: &mut Sheet) -> Result<()> {
    let (title, field) =
        (format!("{IN_FLIGHT} requests in flight"), [RingportInline, Iceoryx2, Ringport, Unix]);
    sheet.race(Heat::new(&title, &field, Pattern::Pipelined, &[SMALL], 41))?;
    sheet.compare(RATE, RingportInline, Iceoryx2, AtLeast(4.0));
    Ok(())
}

fn sizes(sheet: &mut Sheet) -> Result<()> {
    let (field, sizes) = ([RingportInline, Unix, Ringport, Iceoryx2], [4 * KIB, 64 * KIB, MIB]);
    sheet.race(Heat::new("Larger round trips", &field, Pattern::Call, &sizes, 21))?;
    for size in [4 * KIB, 64 * KIB] {
        sheet.compare_at(size, P50, Unix, RingportInline, AtLeast(3.0));
    }
    for ours in [RingportInline, Ringport] {
        sheet.compare_at(MIB, P50, Unix, ours, AtLeast(2.5));
    }
    Ok(())
}

fn sleepy(sheet: &mut Sheet) -> Result<()> {
    let field = [RingportInline, Unix, Ringport, Iceoryx2];
    let heat = Heat::new("Calls 1 ms apart", &field, Pattern::Call, &[SMALL], 25);
    let load = Load { pause: Pause::Sleep(Duration::from_millis(1)), ..Load::default() };
    sheet.race(Heat { load, turn: Duration::from_millis(100), ..heat })?;
    sheet.compare(P50, RingportInline, Unix, AtMost(1.0));
    sheet.compare(CPU, RingportInline, Unix, AtMost(2.0));
    Ok(())
}

fn one_core(sheet: &mut Sheet) -> Result<()> {
    let field = [RingportInline, Unix, Ringport];
    let heat = Heat::new("Both processes on one core", &field, Pattern::Call, &[SMALL], 41);
    sheet.race(Heat { placement: Placement::OneCore, ..heat })?;
    sheet.compare(RATE, RingportInline, Unix, AtLeast(1.5));
    Ok(())
}

fn crowd(sheet: &mut Sheet) -> Result<()> {
    let field = [RingportInline, Unix, Ringport];
    let heat = Heat::new("64 client processes on two cores", &field, Pattern::Call, &[SMALL], 5);
    sheet.race(Heat {
        placement: Placement::Crowd(64),
        turn: Duration::from_millis(500),
        ..heat
    })?;
    sheet.compare(RATE, Ringport, Unix, AtLeast(1.5));
    sheet.compare(RATE, RingportInline, Unix, AtLeast(1.5));
    for score in sheet.scores.iter().filter(|score| score.entry.contestant != Unix) {
        let what = format!("slowest client ÷ an even share: {}", score.entry.contestant.label());
        sheet.report.target(what, score.slowest_share(), AtLeast(0.5));
    }
    Ok(())
}

/// An inline handler may not wait for its reader, so only a default service can stream without end.
fn stream(sheet: &mut Sheet) -> Result<()> {
    let field = [Ring, Ringport, Unix];
    sheet.race(Heat::new(
        "A stream of 64 KiB records",
        &field,
        Pattern::Stream,
        &[64 * KIB],
        31,
    ))?;
    sheet.compare(RECORDS, Ringport, Ring, AtLeast(0.7));

    // Aeron runs only here, because it cannot write a message of 64 KiB in place.
    let field = [Ring, Ringport, RingportBatches, Aeron, Unix];
    sheet.race(Heat::new("A stream of 64-byte records", &field, Pattern::Stream, &[64], 31))?;
    sheet.compare(RECORDS, Ringport, Ring, AtLeast(0.2));
    sheet.compare(RECORDS, RingportBatches, Ring, AtLeast(0.5));
    sheet.compare(RECORDS, RingportBatches, Aeron, Over(1.0));
    Ok(())
}

fn tcp(sheet: &mut Sheet) -> Result<()> {
    let field = [Tcp, RingportTcpInline, Tonic, RingportTcp];
    sheet.race(Heat::new("32-byte round trip over TCP", &field, Pattern::Call, &[SMALL], 41))?;
    sheet.compare(P50, RingportTcpInline, Tcp, AtMost(1.2));
    sheet.compare(P50, Tonic, RingportTcpInline, AtLeast(3.0));
    Ok(())
}

fn connect(sheet: &mut Sheet) -> Result<()> {
    let field = [RingportInline, Unix, Ringport];
    sheet.race(Heat::new("Connect, call, close", &field, Pattern::Connect, &[SMALL], 41))?;
    sheet.compare(P50, RingportInline, Unix, AtMost(10.0));
    Ok(())
}

fn blob(sheet: &mut Sheet) -> Result<()> {
    let field = [RingportInline, Ringport];
    sheet.race(Heat::new("Handing over a sealed blob", &field, Pattern::Blob, &[MIB, GIB], 25))?;
    for contestant in field {
        if let Some((large, small)) = sheet.score(contestant, GIB).zip(sheet.score(contestant, MIB))
        {
            let what = format!("p50 of {}: 1 GiB ÷ 1 MiB", contestant.label());
            sheet.report.target(what, large.ratio(small, P50.1), AtMost(2.0));
        }
    }
    Ok(())
}

/// A figure that a target compares, and its name.
type Figure = (&'static str, fn(&Lap) -> f64);
const P50: Figure = ("p50", |lap| lap.p50);
const P99: Figure = ("p99", |lap| lap.p99);
const CPU: Figure = ("CPU a call", |lap| lap.cpu);
const RATE: Figure = ("calls a second", |lap| lap.rate);
const RECORDS: Figure = ("records a second", RATE.1);

/// The plan for one table: every contestant at every size.
struct Heat<'a> {
    title: &'a str,
    /// What tells this heat's targets and JSON keys from those of the case's other heats, if any.
    scene: &'static str,
    field: &'a [Contestant],
    pattern: Pattern,
    sizes: &'a [usize],
    load: Load,
    placement: Placement,
    /// Odd, so that the median of times and the median of rates are of the same round.
    rounds: usize,
    turn: Duration,
}

impl<'a> Heat<'a> {
    fn new(
        title: &'a str,
        field: &'a [Contestant],
        pattern: Pattern,
        sizes: &'a [usize],
        rounds: usize,
    ) -> Self {
        let (load, placement) = (Load::default(), Placement::Apart);
        Self { title, scene: "", field, pattern, sizes, load, placement, rounds, turn: TURN }
    }

    /// Small calls between two processes that are free on both cores.
    fn unpinned(title: &'a str, field: &'a [Contestant], rounds: usize) -> Self {
        let heat = Self::new(title, field, Pattern::Call, &[SMALL], rounds);
        Self { placement: Placement::Unpinned, ..heat }
    }

    /// The name of an entry's figure in JSON.
    fn key(&self, entry: Entry) -> String {
        let mut key = entry.contestant.key().to_owned();
        if self.sizes.len() > 1 || self.pattern == Pattern::Stream {
            key += &format!("_{}", entry.size);
        }
        if !self.scene.is_empty() {
            key += &format!("_{}", self.scene.replace(' ', "_"));
        }
        key
    }

    /// Each column after the first, with what `score` has in it.
    fn cells(&self, score: &Score) -> Vec<(&'static str, String)> {
        let (rate, cpu) = (score.typical(RATE.1), report::time(score.typical(CPU.1)));
        let tail = |at| report::time(score.latencies.value_at_quantile(at) as f64);
        let mut cells = Vec::new();
        if self.sizes.len() > 1 {
            cells.push(("size", report::size(score.entry.size)));
        }
        if self.pattern == Pattern::Stream {
            cells.push(("throughput", report::throughput(rate * score.entry.size as f64)));
            cells.extend([(RECORDS.0, report::count(rate)), ("CPU a record", cpu)]);
            return cells;
        }
        let p50 = report::time(score.typical(P50.1));
        cells.extend([(P50.0, p50), (P99.0, tail(0.99)), ("p99.9", tail(0.999)), (CPU.0, cpu)]);
        let rate_column =
            if self.load.pause == Pause::None { RATE.0 } else { "calls a timed second" };
        cells.push((rate_column, report::count(rate)));
        if matches!(self.placement, Placement::Crowd(_)) || self.load.callers > 1 {
            let share = format!("{:.0}% of even", 100.0 * score.slowest_share());
            cells.push(("slowest caller's share", share));
        }
        cells
    }
}

/// A case's report in the making.
struct Sheet<'a> {
    track: &'a Track,
    report: Report,
    /// The scores and the scene of the latest heat.
    scores: Vec<Score>,
    scene: &'static str,
}

impl Sheet<'_> {
    fn race(&mut self, heat: Heat) -> Result<()> {
        let Heat { field, pattern, sizes, load, .. } = heat;
        let at =
            |&size| field.iter().map(move |&contestant| Entry { contestant, pattern, size, load });
        let entries: Vec<_> = sizes.iter().flat_map(at).collect();
        self.scores = self.track.race(&entries, heat.placement, heat.rounds, heat.turn)?;
        self.scene = heat.scene;

        let mut table = Table { title: heat.title.into(), columns: Vec::new(), rows: Vec::new() };
        for score in &self.scores {
            let label = ("contestant", score.entry.contestant.label().into());
            let (columns, row) = [label].into_iter().chain(heat.cells(score)).unzip();
            table.columns = columns;
            table.rows.push(row);

            let nanoseconds = match pattern {
                Pattern::Stream => 1e9 / score.typical(RATE.1),
                _ => score.typical(P50.1),
            };
            self.report.figure(heat.key(score.entry), nanoseconds);
        }
        self.report.tables.push(table);
        Ok(())
    }

    fn score(&self, contestant: Contestant, size: usize) -> Option<&Score> {
        self.scores.iter().find(|s| (s.entry.contestant, s.entry.size) == (contestant, size))
    }

    /// Sets a target at every size that was run.
    fn compare(&mut self, figure: Figure, above: Contestant, below: Contestant, bound: Bound) {
        let entries = self.scores.iter().map(|score| score.entry);
        for entry in entries.filter(|entry| entry.contestant == above).collect::<Vec<_>>() {
            self.compare_at(entry.size, figure, above, below, bound);
        }
    }

    /// Sets a target for one contestant's figure divided by another's, if both were run.
    fn compare_at(
        &mut self,
        size: usize,
        (name, figure): Figure,
        above: Contestant,
        below: Contestant,
        bound: Bound,
    ) {
        if let Some((top, bottom)) = self.score(above, size).zip(self.score(below, size)) {
            let at =
                if size == SMALL { String::new() } else { format!(", {}", report::size(size)) };
            let scene =
                if self.scene.is_empty() { String::new() } else { format!(", {}", self.scene) };
            let what = format!("{name}{at}{scene}: {} ÷ {}", above.label(), below.label());
            self.report.target(what, top.ratio(bottom, figure), bound);
        }
    }
}
