//! `ringport shutdown`: ending one session.

use ringport_wire::frame::Shutdown;
use ringport_wire::{Code, Error};

use crate::connect::Connection;
use crate::failure::{Failure, Outcome};
use crate::output;

const NOTES: &str = "\
This needs an admin: the server's own user over shared memory, or the admin token as the token.

It returns once the shutdown has begun. The session takes no new requests, and ends when its \
running ones have been answered and read.";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// Where the server is, such as db or tcp://127.0.0.1:7400
    address: String,

    /// The session's id, from `ringport sessions`
    #[arg(value_parser = session_id)]
    session: u64,

    /// Cancel its running requests, and do not wait for the client to read
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(options: &Options) -> Outcome {
    let Options { address, session, force, connection } = options;
    let (mode, manner) = match force {
        true => (Shutdown::Forceful, "by force"),
        false => (Shutdown::Graceful, "gracefully"),
    };
    let mut begun = Err(Error::new(Code::NotFound, format!("the server has no session {session}")));
    for (_, admin) in connection.connect_admins("shutdown", address)? {
        // A mistyped id may be the one that this very command has just been given.
        let is_found = !begun.as_ref().is_err_and(|error| error.code() == Code::NotFound);
        if !is_found && *session != admin.session_id() {
            begun = admin.shutdown_session(*session, mode);
        }
    }
    begun.map_err(|error| match error.code() {
        Code::NotFound => Failure::with_cure(&error, "list them with `ringport sessions`"),
        _ => error.into(),
    })?;
    output::line(format_args!("session {session} is shutting down {manner}"))
}

fn session_id(text: &str) -> Result<u64, &'static str> {
    text.parse().map_err(|_| "write a number from the ID column of `ringport sessions`")
}
