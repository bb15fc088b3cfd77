//! The `ringport` command.

use std::env;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    ringport_cli::run(env::args_os().skip(1), || env::current_exe().map(Command::new)).into()
}
