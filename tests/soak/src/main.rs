//! The soak test: a server and its clients, each in a process, and a supervisor that kills
//! clients at random and then checks that nothing was lost or leaked. Beside them it drains
//! and kills the members of two shared addresses, under clients that reconnect.
//!
//! The seed fixes what each client does and the order of the kills, but not their timing.

mod client;
mod load;
mod message;
mod restarts;
mod server;
mod supervisor;
mod usage;

use std::error::Error;
use std::process::ExitCode;

use ringport::Token;

use crate::supervisor::Length;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const USAGE: &str = "usage: scripts/soak [SECONDS|full [SEED]], with whole numbers";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("soak: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &[&str]) -> Outcome {
    let number = |text: &str| text.parse::<u32>().map_err(|_| USAGE);
    let length = |text| match text {
        "full" => Ok(Length::FULL),
        seconds => number(seconds).map(Length::seconds),
    };
    let (length, seed) = match *arguments {
        ["--server", address] => return server::run(address),
        [kind @ ("--client" | "--flood"), address, seed] => {
            return client::run(address, seed.parse()?, kind == "--flood");
        }
        ["--member", address, runs] => return restarts::member(address, runs),
        ["--reconnecting", address, runs, end] => {
            return restarts::clients(address, runs, end == "kill");
        }
        [] => (Length::seconds(60), fastrand::u32(..)),
        [text] => (length(text)?, fastrand::u32(..)),
        [text, seed] => (length(text)?, number(seed)?),
        _ => return Err(USAGE.into()),
    };
    supervisor::run(length, seed.into())
}

/// Blocks until the supervisor closes this process's input, which is how it says to finish.
fn wait_for_stop() {
    let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
}

/// The token of this run, which the supervisor puts in the environment.
fn token() -> Outcome<Token> {
    Ok(Token::from_env()?.ok_or("no token was given")?)
}
