//! Measures ringport beside other ways to call another process. Run it with `scripts/bench`.
//!
//! Every server and every client is a process of its own, which its case pins to a core or leaves
//! free on two. The contestants take turns in short rounds, and use no CPU between their turns. A
//! client writes every byte of a request and checks every byte of the reply inside the timed span.
//! The cost of reading the clock is measured with an empty step, and taken off every contestant's
//! latencies.
//!
//! A machine's speed drifts, so p50, CPU time and rates are medians over the rounds, and a target's
//! ratio is the median of the ratios within each round. The tables' tails are over all calls.

mod bare;
mod busy_threads;
mod c_client;
mod cases;
mod channels;
mod chart;
mod contestants;
mod graph;
mod grpc;
mod idle;
mod in_process;
mod process;
mod report;
mod ringport_blocking;
mod ringport_tokio;
mod runner;
mod scratch;
mod stages;

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use rivals::job::Contestant;

use crate::busy_threads::BusyProcess;
use crate::cases::Case;
use crate::runner::BenchRunner;

/// Measures ringport beside other ways to call another process, and prints Markdown tables.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
#[command(after_help = "It uses the first two cores that it may; choose others with taskset.\n\
    `scripts/bench --lint` checks the format of the harness and runs clippy on it.")]
struct Options {
    /// The case to run [default: all]
    case: Option<Case>,
    /// Print one object of median nanoseconds; for all cases, one such object under each name
    #[arg(long)]
    json: bool,
    /// Run only these contestants, separated by commas
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = Contestant::parse)]
    only: Vec<Contestant>,
    /// Multiply the length of every round by this, from 0.05 to 50
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0)]
    scale: f64,
    /// Write an SVG chart of the `rtt` case
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Be a child process
    #[arg(long, hide = true)]
    job: Option<String>,
    /// Be the child process that keeps the cores busy
    #[arg(long, hide = true)]
    burner: Option<String>,
}

fn main() -> ExitCode {
    let Err(error) = run(Options::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn run(options: Options) -> Result<()> {
    if let Some(job) = &options.job {
        return contestants::run(&serde_json::from_str(job)?);
    }
    if let Some(burner) = &options.burner {
        return serde_json::from_str::<BusyProcess>(burner)?.run();
    }
    let cases = options.case.as_ref().map_or(Case::value_variants(), std::slice::from_ref);
    ensure!((0.05..=50.0).contains(&options.scale), "--scale must be from 0.05 to 50");
    ensure!(options.chart.is_none() || cases.contains(&Case::Rtt), "--chart needs the `rtt` case");
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;

    let runner = BenchRunner::new(options.only, options.scale)?;
    let mut figures = BTreeMap::new();
    for &case in cases {
        let report = case.run(&runner).with_context(|| format!("`{}` failed", case.name()))?;
        if let (Case::Rtt, Some(path)) = (case, &options.chart) {
            fs::write(path, chart::svg(&report))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        if !options.json {
            write!(io::stdout(), "{report}")?;
        }
        figures.insert(case.name(), report.figures);
    }
    let is_empty = figures.values().all(BTreeMap::is_empty);
    ensure!(!is_empty, "no contestant in --only takes part in this case");
    if options.json {
        let json = match options.case {
            Some(case) => serde_json::to_string(&figures[&case.name()])?,
            None => serde_json::to_string(&figures)?,
        };
        writeln!(io::stdout(), "{json}")?;
    }
    Ok(())
}
