//! The actions of `ringport graph` on a graph that a server hosts.

pub(super) mod export;
pub(super) mod force;
pub(super) mod get;
pub(super) mod retry;
pub(super) mod set;
pub(super) mod watch;

use std::path::Path;
use std::time::Duration;

use ringport_graph::Client;
use ringport_wire::{Code, Error};

use crate::connect::{Connection, connect_failure};
use crate::failure::{Failure, Outcome};

pub(super) fn connect(connection: &Connection, address: &str) -> Outcome<Client> {
    let session = connection.builder("graph")?.connect(address).map_err(|error| {
        if !Path::new(address).is_file() {
            return connect_failure(error);
        }
        let cure = "serve it with `ringport serve ADDRESS --graph FILE`, and give that address";
        Failure::new(Code::Invalid, format!("`{address}` is a file and no server; {cure}"))
    })?;
    Ok(Client::new(session)?)
}

/// Waits for the graph to settle.
pub(super) fn settle(client: &Client, timeout: Option<Duration>) -> Outcome {
    let settled = timeout.map_or_else(|| client.settle(), |time| client.settle_timeout(time));
    settled.map_err(|error| explain_timeout(error, "the graph has not settled"))
}

/// Replaces the message of a timeout with `what` and a hint at `--timeout`. Other errors pass.
fn explain_timeout(error: Error, what: &str) -> Failure {
    match error.code() {
        Code::TimedOut | Code::WouldBlock => {
            Failure::new(Code::TimedOut, format!("{what} yet; give it longer with --timeout"))
        }
        _ => error.into(),
    }
}
