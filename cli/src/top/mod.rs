//! `ringport top`: a view of a server's status board. It never connects.

mod columns;
mod live;
mod readings;
mod screen;

use std::io::{self, IsTerminal};
use std::thread;
use std::time::{Duration, Instant};

use ringport_common::text::printable;
use ringport_ipc::board;

use self::readings::Readings;
use crate::failure::Outcome;
use crate::output::{self, table::Table};
use crate::values::positive_duration;

/// The time over which the first rates are taken.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

const NOTES: &str = "\
It reads the server's status board, so it works when the server is full or stuck. Run it as the \
server's user or as root. If stdout is not a terminal, it prints one snapshot.

Keys:
  q, Esc, Ctrl-C                    quit
  Left, Right                       sort by another column
  r                                 reverse the order
  Up, Down, PgUp, PgDn, Home, End   scroll";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// An address that the server listens on, such as db
    address: String,

    /// Print one plain snapshot and exit
    #[arg(long)]
    once: bool,

    /// The time between readings
    #[arg(long, value_name = "TIME", value_parser = positive_duration, default_value = "1s")]
    interval: Duration,
}

pub(crate) fn run(options: &Options) -> Outcome {
    let Options { address, once, interval } = options;
    let mut readings = Readings::new(board::read(address)?, Instant::now());
    if !once && io::stdout().is_terminal() {
        return live::run(address, readings, *interval);
    }
    thread::sleep(FIRST_INTERVAL);
    readings.update(board::read(address)?, Instant::now());
    output::line(snapshot(address, &readings))
}

fn snapshot(address: &str, readings: &Readings) -> String {
    let totals = columns::totals(readings).map(|(name, figures)| {
        let figures: Vec<_> =
            figures.iter().map(|(value, unit)| format!("{value} {unit}")).collect();
        format!("{name:<10}{}\n", figures.join(", "))
    });
    let shown = columns::shown(readings);
    let mut table = Table::new(shown.iter().map(|column| (column.heading, column.align)));
    readings.rows.iter().for_each(|row| table.row(shown.iter().map(|column| (column.text)(row))));
    format!("{}: {}\n{}\n{table}", printable(address), columns::process(readings), totals.concat())
}
