//! The `ringport` command, as a library, so that any launcher can offer it.
//!
//! Each command is a module with its `Options` and a `run`. `docs/command.md` is the manual.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

// Which helpers a smaller build uses depends on its features. The whole build is checked.
#![cfg_attr(
    not(all(feature = "amqp", feature = "bench", feature = "graph", feature = "top")),
    allow(dead_code)
)]

#[cfg(feature = "bench")]
mod bench;
mod call;
mod command_line;
mod connect;
mod demo;
mod failure;
#[cfg(feature = "graph")]
mod graph;
#[cfg(feature = "groups")]
mod groups;
mod input;
mod interrupt;
mod left_out;
mod log;
#[cfg(feature = "completions")]
mod manual;
mod measure;
mod output;
mod own_server;
mod serve;
mod services;
mod sessions;
mod shutdown;
mod text_file;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "top")]
mod top;
mod values;

use std::ffi::OsString;
use std::{io, process};

use crate::command_line::Command;
use crate::failure::{Failure, Outcome};

/// Makes a process that runs this command again, with no arguments yet.
type Rerun<'a> = &'a dyn Fn() -> io::Result<process::Command>;

/// Runs the command with `arguments`, which do not include the program's name, and returns its
/// exit code.
///
/// `demo` and `bench` start a server process by adding arguments to what `rerun` returns. For a
/// binary that is its own path; for an interpreter, something like `python -m ringport`.
///
/// The process should exit afterwards, and should ignore `SIGPIPE`, as Rust and Python do. A
/// command takes over the standard streams, `SIGINT` and `SIGTERM`, and may end the process itself
/// on a second signal.
///
/// ```
/// use std::{env, process::Command};
///
/// let code = ringport_cli::run(["--version"], || env::current_exe().map(Command::new));
/// assert_eq!(code, 0);
/// ```
pub fn run(
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
    rerun: impl Fn() -> io::Result<process::Command>,
) -> u8 {
    interrupt::survive_file_size_limit();
    let outcome = command_line::parse(arguments.into_iter().map(Into::into).collect())
        .and_then(|command| command.map_or(Ok(()), |command| dispatch(command, &rerun)));
    let Some((line, code)) = outcome.err().and_then(Failure::describe) else { return 0 };
    output::note(format_args!("ringport: {line}"));
    code
}

fn dispatch(command: Command, rerun: Rerun<'_>) -> Outcome {
    match command {
        Command::Demo => demo::run(rerun),
        Command::Serve(options) => serve::run(*options),
        Command::Call(options) => call::run(options),
        Command::Sessions(options) => sessions::run(&options),
        Command::Shutdown(options) => shutdown::run(&options),
        #[cfg(feature = "top")]
        Command::Top(options) => top::run(&options),
        #[cfg(feature = "groups")]
        Command::Groups(options) => groups::run(options),
        #[cfg(feature = "graph")]
        Command::Graph(options) => graph::run(options),
        #[cfg(feature = "bench")]
        Command::Bench(options) => bench::run(&options, rerun),
        #[cfg(feature = "completions")]
        Command::Completions(options) => manual::completions(&options, command_line::definition()),
        #[cfg(feature = "completions")]
        Command::Man => manual::man(command_line::definition()),
        Command::OwnServer => own_server::child::run(),
    }
}
