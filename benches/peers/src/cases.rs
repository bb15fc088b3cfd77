//! The cases: who runs, under what load, and what ringport aims for.

mod channels;
mod django;
mod grpc;
mod python;
mod restarts;
mod scheduling;
mod tokio;

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use rivals::job::{Contestant, Contestant::*, Entry, IN_FLIGHT, Load, Pattern, Pause};

use crate::report::{self, Bound, Bound::*, Report, Table};
use crate::runner::{BenchRunner, EntryResult, Placement, RoundResult};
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
    /// Generated gRPC code in Python, asyncio and tonic, beside gRPC on a Unix socket
    Grpc,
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
    /// A file of 10 GB through a job to an output: it needs 30 GB of disk
    GraphLarge,
    /// From a set to a watcher of a served graph, on both links
    GraphWatch,
}

impl Case {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub fn run(self, runner: &BenchRunner) -> Result<Report> {
        let mut case =
            CaseRun { runner, report: Report::default(), results: Vec::new(), variant: "" };
        match self {
            Self::Rtt => rtt(&mut case),
            Self::Gaps => scheduling::gaps(&mut case),
            Self::Threads => scheduling::threads(&mut case),
            Self::Busy => scheduling::busy(&mut case),
            Self::Tokio => tokio::run(&mut case),
            Self::C => from_c(&mut case),
            Self::Pipelined => pipelined(&mut case),
            Self::Sizes => sizes(&mut case),
            Self::Sleepy => sleepy(&mut case),
            Self::OneCore => one_core(&mut case),
            Self::Crowd => crowd(&mut case),
            Self::Stream => stream(&mut case),
            Self::Tcp => tcp(&mut case),
            Self::Idle => idle::run(runner, &mut case.report),
            Self::Connect => connect(&mut case),
            Self::Reconnect => restarts::reconnecting(&mut case),
            Self::Workers => restarts::workers(&mut case),
            Self::Blob => blob(&mut case),
            Self::Python => python::calls(&mut case),
            Self::Grpc => grpc::run(&mut case),
            Self::Array => python::array(&mut case),
            Self::Channels => channels::run(&mut case),
            Self::Django => django::run(&mut case),
            Self::Stages => stages::run(runner, &mut case.report),
            Self::Graph => graph::cells::run(runner, &mut case.report),
            Self::GraphJobs => graph::jobs::run(runner, &mut case.report),
            Self::GraphLarge => graph::large::run(&mut case.report),
            Self::GraphWatch => graph::watch::run(runner, &mut case.report),
        }?;
        Ok(case.report)
    }
}

fn rtt(case: &mut CaseRun) -> Result<()> {
    case.measure(TablePlan::unpinned("32-byte round trip", &ROUND_TRIPS, 31))?;
    case.compare(RATE, Ringport, Unix, AtLeast(12.0));
    case.compare(P50, Ringport, RingportInline, AtMost(1.5));
    case.compare(P50, Iceoryx2, Ringport, AtLeast(2.5));
    case.compare(P50, Iceoryx2, RingportInline, AtLeast(5.0));
    case.compare(P99, Iceoryx2, RingportInline, AtLeast(5.0));
    case.compare(P50, RingportInline, Aeron, AtMost(1.0));
    Ok(())
}

fn from_c(case: &mut CaseRun) -> Result<()> {
    if case.runner.includes(RingportC) {
        c_client::build()?;
    }
    let contestants = [Floor, RingportInline, RingportC];
    case.measure(TablePlan::new(
        "32-byte round trip from C",
        &contestants,
        Pattern::Call,
        &[SMALL],
        61,
    ))?;
    case.compare(P50, RingportC, RingportInline, AtMost(1.15));
    Ok(())
}

fn pipelined(case: &mut CaseRun) -> Result<()> {
    let (title, contestants) =
        (format!("{IN_FLIGHT} requests in flight"), [RingportInline, Iceoryx2, Ringport, Unix]);
    case.measure(TablePlan::new(&title, &contestants, Pattern::Pipelined, &[SMALL], 41))?;
    case.compare(RATE, RingportInline, Iceoryx2, AtLeast(4.0));
    Ok(())
}

fn sizes(case: &mut CaseRun) -> Result<()> {
    let (contestants, sizes) =
        ([RingportInline, Unix, Ringport, Iceoryx2], [4 * KIB, 64 * KIB, MIB]);
    case.measure(TablePlan::new("Larger round trips", &contestants, Pattern::Call, &sizes, 21))?;
    for size in [4 * KIB, 64 * KIB] {
        case.compare_at(size, P50, Unix, RingportInline, AtLeast(3.0));
    }
    for ours in [RingportInline, Ringport] {
        case.compare_at(MIB, P50, Unix, ours, AtLeast(2.5));
    }
    Ok(())
}

fn sleepy(case: &mut CaseRun) -> Result<()> {
    let contestants = [RingportInline, Unix, Ringport, Iceoryx2];
    let plan = TablePlan::new("Calls 1 ms apart", &contestants, Pattern::Call, &[SMALL], 25);
    let load = Load { pause: Pause::Sleep(Duration::from_millis(1)), ..Load::default() };
    case.measure(TablePlan { load, turn: Duration::from_millis(100), ..plan })?;
    case.compare(P50, RingportInline, Unix, AtMost(1.0));
    case.compare(CPU, RingportInline, Unix, AtMost(2.0));
    Ok(())
}

fn one_core(case: &mut CaseRun) -> Result<()> {
    let contestants = [RingportInline, Unix, Ringport];
    let plan =
        TablePlan::new("Both processes on one core", &contestants, Pattern::Call, &[SMALL], 41);
    case.measure(TablePlan { placement: Placement::OneCore, ..plan })?;
    case.compare(RATE, RingportInline, Unix, AtLeast(1.5));
    Ok(())
}

fn crowd(case: &mut CaseRun) -> Result<()> {
    let contestants = [RingportInline, Unix, Ringport];
    let plan = TablePlan::new(
        "64 client processes on two cores",
        &contestants,
        Pattern::Call,
        &[SMALL],
        5,
    );
    case.measure(TablePlan {
        placement: Placement::Crowd(64),
        turn: Duration::from_millis(500),
        ..plan
    })?;
    case.compare(RATE, Ringport, Unix, AtLeast(1.5));
    case.compare(RATE, RingportInline, Unix, AtLeast(1.5));
    for result in case.results.iter().filter(|result| result.entry.contestant != Unix) {
        let what = format!("slowest client ÷ an even share: {}", result.entry.contestant.label());
        case.report.target(what, result.slowest_share(), AtLeast(0.5));
    }
    Ok(())
}

/// An inline handler may not wait for its reader, so only a default service can stream without end.
fn stream(case: &mut CaseRun) -> Result<()> {
    let contestants = [Ring, Ringport, Unix];
    case.measure(TablePlan::new(
        "A stream of 64 KiB records",
        &contestants,
        Pattern::Stream,
        &[64 * KIB],
        31,
    ))?;
    case.compare(RECORDS, Ringport, Ring, AtLeast(0.7));

    // Aeron runs only here, because it cannot write a message of 64 KiB in place.
    let contestants = [Ring, Ringport, RingportBatches, Aeron, Unix];
    case.measure(TablePlan::new(
        "A stream of 64-byte records",
        &contestants,
        Pattern::Stream,
        &[64],
        31,
    ))?;
    case.compare(RECORDS, Ringport, Ring, AtLeast(0.2));
    case.compare(RECORDS, RingportBatches, Ring, AtLeast(0.5));
    case.compare(RECORDS, RingportBatches, Aeron, Over(1.0));
    Ok(())
}

fn tcp(case: &mut CaseRun) -> Result<()> {
    let contestants = [Tcp, RingportTcpInline, Tonic, RingportTcp];
    case.measure(TablePlan::new(
        "32-byte round trip over TCP",
        &contestants,
        Pattern::Call,
        &[SMALL],
        41,
    ))?;
    case.compare(P50, RingportTcpInline, Tcp, AtMost(1.2));
    case.compare(P50, Tonic, RingportTcpInline, AtLeast(3.0));
    Ok(())
}

fn connect(case: &mut CaseRun) -> Result<()> {
    let contestants = [RingportInline, Unix, Ringport];
    case.measure(TablePlan::new(
        "Connect, call, close",
        &contestants,
        Pattern::Connect,
        &[SMALL],
        41,
    ))?;
    case.compare(P50, RingportInline, Unix, AtMost(10.0));
    Ok(())
}

fn blob(case: &mut CaseRun) -> Result<()> {
    let contestants = [RingportInline, Ringport];
    case.measure(TablePlan::new(
        "Handing over a sealed blob",
        &contestants,
        Pattern::Blob,
        &[MIB, GIB],
        25,
    ))?;
    for contestant in contestants {
        if let Some((large, small)) = case.result(contestant, GIB).zip(case.result(contestant, MIB))
        {
            let what = format!("p50 of {}: 1 GiB ÷ 1 MiB", contestant.label());
            case.report.target(what, large.ratio(small, P50.1), AtMost(2.0));
        }
    }
    Ok(())
}

/// A figure that a target compares, and its name.
type Figure = (&'static str, fn(&RoundResult) -> f64);
const P50: Figure = ("p50", |round| round.p50);
const P99: Figure = ("p99", |round| round.p99);
const CPU: Figure = ("CPU a call", |round| round.cpu);
const RATE: Figure = ("calls a second", |round| round.rate);
const RECORDS: Figure = ("records a second", RATE.1);

/// The plan for one table: every contestant at every size.
struct TablePlan<'a> {
    title: &'a str,
    /// A label for this table's targets and JSON keys, to tell them from those of the case's other
    /// tables. It may be empty.
    variant: &'static str,
    contestants: &'a [Contestant],
    pattern: Pattern,
    sizes: &'a [usize],
    load: Load,
    placement: Placement,
    /// Odd, so that the median of times and the median of rates are of the same round.
    rounds: usize,
    turn: Duration,
}

impl<'a> TablePlan<'a> {
    fn new(
        title: &'a str,
        contestants: &'a [Contestant],
        pattern: Pattern,
        sizes: &'a [usize],
        rounds: usize,
    ) -> Self {
        let (load, placement) = (Load::default(), Placement::Apart);
        Self {
            title,
            variant: "",
            contestants,
            pattern,
            sizes,
            load,
            placement,
            rounds,
            turn: TURN,
        }
    }

    /// Small calls between two processes that are free on both cores.
    fn unpinned(title: &'a str, contestants: &'a [Contestant], rounds: usize) -> Self {
        let plan = Self::new(title, contestants, Pattern::Call, &[SMALL], rounds);
        Self { placement: Placement::Unpinned, ..plan }
    }

    /// The name of an entry's figure in JSON.
    fn key(&self, entry: Entry) -> String {
        let mut key = entry.contestant.key().to_owned();
        if self.sizes.len() > 1 || self.pattern == Pattern::Stream {
            key += &format!("_{}", entry.size);
        }
        if !self.variant.is_empty() {
            key += &format!("_{}", self.variant.replace(' ', "_"));
        }
        key
    }

    /// The heading and the text of each cell in the row of `result`, after the contestant's name.
    fn cells(&self, result: &EntryResult) -> Vec<(&'static str, String)> {
        let (rate, cpu) = (result.median(RATE.1), report::time(result.median(CPU.1)));
        let tail = |at| report::time(result.latencies.value_at_quantile(at) as f64);
        let mut cells = Vec::new();
        if self.sizes.len() > 1 {
            cells.push(("size", report::size(result.entry.size)));
        }
        if self.pattern == Pattern::Stream {
            cells.push(("throughput", report::throughput(rate * result.entry.size as f64)));
            cells.extend([(RECORDS.0, report::count(rate)), ("CPU a record", cpu)]);
            return cells;
        }
        let p50 = report::time(result.median(P50.1));
        cells.extend([(P50.0, p50), (P99.0, tail(0.99)), ("p99.9", tail(0.999)), (CPU.0, cpu)]);
        let rate_column =
            if self.load.pause == Pause::None { RATE.0 } else { "calls a timed second" };
        cells.push((rate_column, report::count(rate)));
        if matches!(self.placement, Placement::Crowd(_)) || self.load.callers > 1 {
            let share = format!("{:.0}% of even", 100.0 * result.slowest_share());
            cells.push(("slowest caller's share", share));
        }
        cells
    }
}

/// A case that is being run, and its report so far.
struct CaseRun<'a> {
    runner: &'a BenchRunner,
    report: Report,
    /// The results and the variant of the latest table.
    results: Vec<EntryResult>,
    variant: &'static str,
}

impl CaseRun<'_> {
    /// Measures every entry of `plan`, and adds their table to the report.
    fn measure(&mut self, plan: TablePlan) -> Result<()> {
        let TablePlan { contestants, pattern, sizes, load, .. } = plan;
        let at = |&size| {
            contestants.iter().map(move |&contestant| Entry { contestant, pattern, size, load })
        };
        let entries: Vec<_> = sizes.iter().flat_map(at).collect();
        self.results = self.runner.measure(&entries, plan.placement, plan.rounds, plan.turn)?;
        self.variant = plan.variant;

        let mut table = Table { title: plan.title.into(), columns: Vec::new(), rows: Vec::new() };
        for result in &self.results {
            let label = ("contestant", result.entry.contestant.label().into());
            let (columns, row) = [label].into_iter().chain(plan.cells(result)).unzip();
            table.columns = columns;
            table.rows.push(row);

            let nanoseconds = match pattern {
                Pattern::Stream => 1e9 / result.median(RATE.1),
                _ => result.median(P50.1),
            };
            self.report.figure(plan.key(result.entry), nanoseconds);
        }
        self.report.tables.push(table);
        Ok(())
    }

    fn result(&self, contestant: Contestant, size: usize) -> Option<&EntryResult> {
        self.results.iter().find(|s| (s.entry.contestant, s.entry.size) == (contestant, size))
    }

    /// Sets a target at every size that was run.
    fn compare(&mut self, figure: Figure, above: Contestant, below: Contestant, bound: Bound) {
        let entries = self.results.iter().map(|result| result.entry);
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
        if let Some((top, bottom)) = self.result(above, size).zip(self.result(below, size)) {
            let at =
                if size == SMALL { String::new() } else { format!(", {}", report::size(size)) };
            let variant =
                if self.variant.is_empty() { String::new() } else { format!(", {}", self.variant) };
            let what = format!("{name}{at}{variant}: {} ÷ {}", above.label(), below.label());
            self.report.target(what, top.ratio(bottom, figure), bound);
        }
    }
}
