//! `ringport bench`: this machine's figures for each link.

mod histogram;
mod report;
mod text;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use ringport_client::{Client, ClientBuilder};
use ringport_wire::{Code, Error, address};

use self::report::{LinkReport, Report, Skipped};
use crate::Rerun;
use crate::connect::{Connection, connect_failure};
use crate::failure::{Failure, Outcome};
use crate::interrupt::Interrupt;
use crate::measure::{Load, LoadRunner, Measurements, SMALL};
use crate::output;
use crate::own_server::OwnServer;
use crate::services::{COUNT, ECHO, SLEEP};
use crate::values::positive_duration;

const LOADS: [Load; 9] = [
    Load::RoundTrip(SMALL),
    Load::RoundTrip(4 << 10),
    Load::RoundTrip(64 << 10),
    Load::RoundTrip(1 << 20),
    Load::Pooled,
    Load::Async,
    Load::Pipelined(32),
    Load::Stream(64),
    Load::Stream(64 << 10),
];

/// Loads and links take this many turns each, so that a slow spell of the machine hits all alike.
const ROUNDS: usize = 5;
const MAX_DURATION: Duration = Duration::from_secs(24 * 3600);

const NOTES: &str = "\
It measures round trips of four sizes, a pooled service, async calls, pipelined calls and two streams. \
The links take turns, so their figures can be compared. Use a machine that is otherwise idle.";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// Measure each entry of this `ringport serve` [default: start a server on both links]
    address: Option<String>,

    /// About how long to take in all, such as 30 (seconds) or 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    duration: Duration,

    /// Print a JSON object instead of tables
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(options: &Options, rerun: Rerun<'_>) -> Outcome {
    let interrupt = Interrupt::watch()?;
    let (report, title) = match &options.address {
        Some(address) => {
            let builder = options.connection.builder("bench")?;
            let (clients, skipped) = connect_each(&builder, address)?;
            let links = measure(clients, &builder, options.duration, &interrupt)?;
            (Report::new(links, skipped), "A running server, with nothing pinned")
        }
        None => {
            let server = OwnServer::start(rerun)?;
            let builder = server.client("bench");
            let clients = vec![builder.connect(&server.socket)?, builder.connect(&server.tcp)?];
            let links = measure(clients, &builder, options.duration, &interrupt)?;
            server.stop()?;
            (Report::new(links, Vec::new()), "Two processes on this machine, with nothing pinned")
        }
    };
    if options.json { output::json(&report) } else { output::line(text::render(title, &report)) }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    Some(positive_duration(text)?).filter(|&time| time <= MAX_DURATION).ok_or("the most is a day")
}

/// Connects to each entry of `address`, and skips those that fail. Fails only if all of them do.
fn connect_each(builder: &ClientBuilder, address: &str) -> Outcome<(Vec<Client>, Vec<Skipped>)> {
    let (mut clients, mut errors, mut skipped) = (Vec::new(), Vec::new(), Vec::new());
    for address in address::parse(address)?.iter().map(ToString::to_string) {
        match builder.connect(&address) {
            Ok(client) => clients.push(check_services(client)?),
            Err(error) => {
                skipped.push(Skipped { address, error: error.message().into() });
                errors.push(error);
            }
        }
    }
    match errors.first() {
        Some(first) if clients.is_empty() => {
            let causes: Vec<_> = errors.iter().map(Error::message).collect();
            Err(connect_failure(Error::new(first.code(), causes.join("; "))))
        }
        _ => Ok((clients, skipped)),
    }
}

fn check_services(client: Client) -> Outcome<Client> {
    let offered = client.services();
    let Some(missing) = [ECHO, SLEEP, COUNT].into_iter().find(|name| !offered.contains(name))
    else {
        return Ok(client);
    };
    let address = client.address();
    let cause = format!("`{address}` has no service `{missing}`; measure a `ringport serve`");
    Err(Failure::new(Code::UnknownService, cause))
}

fn measure(
    clients: Vec<Client>,
    builder: &ClientBuilder,
    time: Duration,
    interrupt: &Interrupt,
) -> Outcome<Vec<LinkReport>> {
    let runners = clients.into_iter().map(|client| LoadRunner::new(client, builder, interrupt));
    let runners = runners.collect::<Outcome<Vec<_>>>()?;
    let turns = ROUNDS * LOADS.len() * runners.len();
    let (turn, progress) = (time / turns as u32, progress_bar(turns));
    let mut measurements: Vec<_> =
        runners.iter().map(|_| LOADS.map(|_| Measurements::new())).collect();
    for (index, load) in (0..ROUNDS).flat_map(|_| LOADS.into_iter().enumerate()) {
        for (runner, measurements) in runners.iter().zip(&mut measurements) {
            progress.set_message(format!("{}: {}", runner.client.link(), text::name(load)));
            match runner.run(load, turn, &mut measurements[index]) {
                // The server's limits rule this load out, so its measurements stay empty.
                Err(Failure::Error(error)) if error.code() == Code::TooLarge => {}
                outcome => outcome?,
            }
            progress.inc(1);
        }
    }
    let report = |(runner, measurements): (&LoadRunner<'_>, _)| {
        LinkReport::new(&runner.client, LOADS.into_iter().zip(measurements))
    };
    Ok(runners.iter().zip(measurements).map(report).collect())
}

/// Draws on stderr if that is a terminal, only between turns, and clears itself when dropped.
fn progress_bar(turns: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("[{bar:30}] {percent:>3}%  {wide_msg}");
    let style = style.expect("the template is valid").progress_chars("=> ");
    ProgressBar::new(turns as u64).with_style(style)
}
