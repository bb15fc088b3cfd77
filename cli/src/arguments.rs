//! The command line.

use std::ffi::OsString;
use std::time::Duration;

use clap::error::ContextValue;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use ringport_common::text::printable;

use crate::failure::{Failure, Outcome};
use crate::{bench, call, graph, groups, manual, own_server, serve, sessions, shutdown, top};

const ADDRESSES: &str = "\
An ADDRESS is a comma-separated list, which a client tries in order:
  NAME             shared memory, by a socket in $RINGPORT_DIR or the user's runtime folder
  ./PATH           shared memory, by the socket at any path that contains a /
  tcp://HOST:PORT  TCP, with the token in --token-file or $RINGPORT_TOKEN
  tls://HOST:PORT  the same inside TLS, trusting the authority in --tls-ca

Try it:
  ringport demo
  ringport serve db &
  ringport call db echo hello";

/// Call another process in a few hundred nanoseconds: shared memory, with TCP fallback
#[derive(Debug, Parser)]
#[command(name = "ringport", version, max_term_width = 100, after_help = ADDRESSES)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Start a server process and try both links end to end, with timings
    Demo,
    /// Run a server with a broker of queues and groups, a cell graph, and echo, sleep and count
    Serve(Box<serve::Options>),
    /// Send one request, and write its records and reply to stdout
    Call(call::Options),
    /// List a server's sessions and their running requests
    Sessions(sessions::Options),
    /// End one of a server's sessions
    Shutdown(shutdown::Options),
    /// Watch a server on this machine, without connecting to it
    Top(top::Options),
    /// Send to queues and groups, receive from them, and list them
    Groups(groups::Options),
    /// Compute a graph of cells, rerunning only what has changed
    Graph(graph::Options),
    /// Measure latency and throughput on this machine
    Bench(bench::Options),
    /// Write the script that makes a shell complete this command
    Completions(manual::Completions),
    /// Write the manual page. Read it with `ringport man | man -l -`
    Man,
    #[command(name = own_server::child::COMMAND, hide = true)]
    OwnServer,
}

pub(crate) fn definition() -> clap::Command {
    Arguments::command()
}

/// The command to run, or `None` if the help or the version was wanted and has been printed.
pub(crate) fn parse(arguments: Vec<OsString>) -> Outcome<Option<Command>> {
    let line = std::iter::once("ringport".into()).chain(arguments.iter().cloned());
    let parsed = Arguments::command()
        .try_get_matches_from(line)
        .and_then(|matches| Ok((Arguments::from_arg_matches(&matches)?.command, matches)));
    let printed = match parsed {
        Ok((Some(mut command), matches)) => {
            if let (Command::Serve(options), Some((_, flags))) =
                (&mut command, matches.subcommand())
            {
                options.add_config(flags)?;
            }
            return Ok(Some(command));
        }
        Ok((None, _)) => Arguments::command().print_help(),
        Err(mistake) if mistake.use_stderr() => {
            let help = help_for(&arguments);
            return Err(Failure::Usage(format!("{}; see `{help}`", one_line(mistake))));
        }
        Err(wanted) => wanted.print(),
    };
    printed.map(|()| None).map_err(Failure::of_stdout)
}

/// Reads a number of seconds, or a time with units.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let parsed = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    parsed.ok_or("write seconds, such as 2.5, or a time with a unit, such as 500ms or 2m")
}

/// Like [`duration`], where zero makes no sense.
pub(crate) fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("it must be more than 0")
}

/// Reads a number of bytes, or a size with a unit.
pub(crate) fn size(text: &str) -> Result<usize, &'static str> {
    let bytes = parse_size::parse_size(text).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or("write bytes, such as 4096, or a size with a unit, such as 64KiB or 1GiB")
}

/// Reads a count.
pub(crate) fn count(text: &str) -> Result<usize, &'static str> {
    text.parse().map_err(|_| "write a whole number, such as 100")
}

/// The page of the innermost command that `arguments` start with.
fn help_for(arguments: &[OsString]) -> String {
    let root = definition();
    let commands = arguments.iter().scan(&root, |command, name| {
        *command = command.find_subcommand(name)?;
        Some(command.get_name())
    });
    ["ringport"].into_iter().chain(commands).chain(["--help"]).collect::<Vec<_>>().join(" ")
}

/// Clap's cause and tips, without its usage.
pub(crate) fn one_line(mut mistake: clap::Error) -> String {
    // Once the user's own line breaks are escaped, those that remain are clap's.
    let escape = |text: &dyn ToString| printable(&text.to_string()).to_string();
    let escaped = mistake.context().filter_map(|(kind, value)| match value {
        ContextValue::String(text) => Some((kind, ContextValue::String(escape(text)))),
        ContextValue::StyledStrs(tips) => {
            Some((kind, ContextValue::StyledStrs(tips.iter().map(|t| escape(t).into()).collect())))
        }
        _ => None,
    });
    for (kind, value) in escaped.collect::<Vec<_>>() {
        mistake.insert(kind, value);
    }
    let text = mistake.to_string();
    let lines = text.trim_start_matches("error: ").lines().map(str::trim);
    let lines =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let words = lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
    words.replace(" tip: ", "; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_consistent() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn a_time_is_seconds_or_has_a_unit() {
        assert_eq!(duration("2.5"), Ok(Duration::from_millis(2500)));
        assert_eq!(duration("1m 500ms"), Ok(Duration::from_millis(60_500)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        for wrong in ["", "-1", "nan", "inf", "1e99", "soon"] {
            assert!(duration(wrong).is_err(), "{wrong}");
        }
        assert!(positive_duration("0s").is_err());
    }

    #[test]
    fn a_size_is_bytes_or_has_a_unit() {
        let sizes = ["4096", "64MiB", "1.5 kib", "2MB"].map(size);
        assert_eq!(sizes, [4096, 64 << 20, 1536, 2_000_000].map(Ok));
        for wrong in ["", "-1", "MiB", "1,5MiB", "64 apples", "99EiB"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }
}
