//! The tree of commands, and the parsing of a command line by it.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::failure::{Failure, Outcome, one_line};
use crate::{call, left_out, own_server, serve, sessions, shutdown};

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
    #[cfg(feature = "top")]
    Top(crate::top::Options),
    /// Send to queues and groups, receive from them, and list them
    #[cfg(feature = "groups")]
    Groups(crate::groups::Options),
    /// Compute a graph of cells, rerunning only what has changed
    #[cfg(feature = "graph")]
    Graph(crate::graph::Options),
    /// Measure latency and throughput on this machine
    #[cfg(feature = "bench")]
    Bench(crate::bench::Options),
    /// Write the script that makes a shell complete this command
    #[cfg(feature = "completions")]
    Completions(crate::manual::Completions),
    /// Write the manual page. Read it with `ringport man | man -l -`
    #[cfg(feature = "completions")]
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
            let unknown = [ContextKind::InvalidSubcommand, ContextKind::InvalidArg]
                .map(|kind| mistake.get(kind));
            if let [Some(ContextValue::String(word)), _] | [_, Some(ContextValue::String(word))] =
                unknown
                && let Some(error) = left_out::explain(word)
            {
                return Err(error.into());
            }
            let help = help_for(&arguments);
            return Err(Failure::Usage(format!("{}; see `{help}`", one_line(mistake))));
        }
        Err(wanted) => wanted.print(),
    };
    printed.map(|()| None).map_err(Failure::of_stdout)
}

/// The command line that shows the help of the innermost subcommand in `arguments`.
fn help_for(arguments: &[OsString]) -> String {
    let root = definition();
    let commands = arguments.iter().scan(&root, |command, name| {
        *command = command.find_subcommand(name)?;
        Some(command.get_name())
    });
    ["ringport"].into_iter().chain(commands).chain(["--help"]).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_are_consistent() {
        Arguments::command().debug_assert();
    }
}
