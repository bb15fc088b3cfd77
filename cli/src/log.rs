//! The log of `serve` and `graph`: one line on stderr for each event, whatever a peer has put in it.

use std::io::{self, Write};

use ringport_common::text::printable;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::output;

/// The target of events that are logged at every level.
pub(crate) const ALWAYS: &str = "ringport::always";
const AMQP_CRATES: [&str; 2] = ["lapin", "amq_protocol"];

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Log")]
pub(crate) struct Log {
    /// What to log to stderr [default: warn]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    log_level: Option<LogLevel>,

    /// How to write each line [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<Format>,

    /// Short for a level: -v is info, for shutdowns and admin actions; -vv adds every session
    #[arg(short, long, action = clap::ArgAction::Count, conflicts_with = "log_level")]
    verbose: u8,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Log {
    pub(crate) fn start(&self) {
        let format = self.log_format.unwrap_or(Format::Text);
        let lines = tracing_subscriber::fmt::layer().with_writer(move || EscapedStderr(format));
        let lines = lines.with_ansi(false).with_target(false).log_internal_errors(false);
        let lines = match format {
            Format::Text => lines.boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        let wanted = Targets::new().with_default(self.level()).with_target(ALWAYS, Level::INFO);
        #[cfg(feature = "graph")]
        let wanted = wanted.with_target(ringport_graph::JOB_LOG, Level::INFO);
        // The AMQP crates log expected refusals as errors. The broker logs the real failures.
        let wanted = wanted.with_targets(AMQP_CRATES.map(|target| (target, LevelFilter::OFF)));
        // A launcher that has a subscriber of its own keeps it.
        let _ = tracing_subscriber::registry().with(lines).with(wanted).try_init();
    }

    fn level(&self) -> Level {
        match (self.verbose, self.log_level) {
            (0, Some(LogLevel::Error)) => Level::ERROR,
            (0, Some(LogLevel::Warn) | None) => Level::WARN,
            (0, Some(LogLevel::Info)) | (1, _) => Level::INFO,
            _ => Level::DEBUG,
        }
    }
}

/// Stderr, for whole events. Escaping here covers every field of every event.
struct EscapedStderr(Format);

impl Write for EscapedStderr {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(event.strip_suffix(b"\n").unwrap_or(event));
        match self.0 {
            Format::Text => output::note(printable(&line)),
            Format::Json => output::note(output::safe_json(&line)),
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
