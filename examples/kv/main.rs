//! An ordered key-value server for a text file, and its client.
//!
//! ```text
//! cargo run --release --example kv -- serve /etc/services
//! cargo run --release --example kv -- get ssh
//! cargo run --release --example kv -- scan h i --limit 10
//! ```

mod service;
mod store;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use ringport::Client;

use crate::store::Store;

/// An ordered key-value server for a text file, and its client.
#[derive(Parser)]
struct Arguments {
    /// Where the server listens.
    #[arg(long, global = true, default_value = "kv")]
    address: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve FILE, whose lines each hold a key, a tab or a space, and a value.
    Serve { file: PathBuf },
    /// Print the values of KEY.
    Get { key: String },
    /// Print the entries from the key FROM up to, and not including, TO.
    Scan {
        from: Option<String>,
        to: Option<String>,
        /// Cancel the scan after this many entries.
        #[arg(long)]
        limit: Option<usize>,
    },
}

fn main() -> ExitCode {
    let is_closed_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match run(Arguments::parse()) {
        Err(error) if !error.downcast_ref().is_some_and(is_closed_pipe) => {
            eprintln!("kv: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn run(Arguments { address, command }: Arguments) -> Result<(), Box<dyn Error>> {
    match command {
        Command::Serve { file } => {
            let bytes = std::fs::read(&file).map_err(|cause| cause.to_string());
            let store = bytes.and_then(|bytes| Store::parse(&bytes));
            let store = store.map_err(|cause| format!("{}: {cause}", file.display()))?;
            let keys = store.len();
            let server = service::server(store).listen(&address)?;
            println!("serving {keys} keys on {}", server.address());
            server.wait();
        }
        Command::Get { key } => {
            let values = service::get(&Client::connect(&address)?, &key)?;
            writeln!(io::stdout(), "{}", values.join("\n"))?;
        }
        Command::Scan { from, to, limit } => {
            let (range, limit) = ((from.unwrap_or_default(), to), limit.unwrap_or(usize::MAX));
            service::scan(
                &Client::connect(&address)?,
                &range,
                limit,
                BufWriter::new(io::stdout()),
            )?;
        }
    }
    Ok(())
}
