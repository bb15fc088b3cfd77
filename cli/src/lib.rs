//! The `ringport` command, as a library, so that any launcher can offer it.
//!
//! Each command is a module with its `Options` and a `run`. `docs/command.md` is the manual.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod arguments;
mod bench;
mod call;
mod connect;
mod demo;
mod failure;
mod graph;
mod groups;
mod interrupt;
mod manual;
mod measure;
mod output;
mod own_server;
mod serve;
mod sessions;
mod shutdown;
mod text_file;
mod tls;
mod top;

use std::ffi::OsString;
use std::{io, process};

use crate::arguments::Command;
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
    let outcome = arguments::parse(arguments.into_iter().map(Into::into).collect())
        .and_then(|command| command.map_or(Ok(()), |command| dispatch(command, &rerun)));
    outcome.map_or_else(Failure::report, |()| 0)
}

fn dispatch(command: Command, rerun: Rerun<'_>) -> Outcome {
    match command {
        Command::Demo => demo::run(rerun),
        Command::Serve(options) => serve::run(*options),
        Command::Call(options) => call::run(options),
        Command::Sessions(options) => sessions::run(&options),
        Command::Shutdown(options) => shutdown::run(&options),
        Command::Top(options) => top::run(&options),
        Command::Groups(options) => groups::run(options),
        Command::Graph(options) => graph::run(options),
        Command::Bench(options) => bench::run(&options, rerun),
        Command::Completions(options) => manual::completions(&options),
        Command::Man => manual::man(),
        Command::OwnServer => own_server::child::run(),
    }
}
