//! `ringport groups`: the queues and groups of a broker.

mod list;
mod receive;
mod send;

use ringport_groups::Client;

use crate::connect::{Connection, connect_failure};
use crate::failure::Outcome;

const EXAMPLES: &str = "\
Examples:
  ringport groups send db jobs 'resize 17'
  ringport groups receive db jobs --count 1
  ringport groups receive db --group lobby
  ringport groups broadcast db lobby hello
  ringport groups list db";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, arg_required_else_help = false)]
pub(crate) struct Options {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Put one message into a queue
    Send(send::Send),
    /// Write messages to stdout as they come, each followed by a newline
    Receive(receive::Options),
    /// Put one message into every member of a group
    Broadcast(send::Broadcast),
    /// Show the queues and groups, with their depths and drops
    List(list::Options),
}

/// Which queues and groups are meant, and how to get in.
#[derive(Debug, clap::Args)]
struct Access {
    /// The namespace, which Django calls the prefix
    #[arg(long, value_name = "NAME", default_value = "asgi")]
    namespace: String,

    #[command(flatten)]
    connection: Connection,
}

pub(crate) fn run(options: Options) -> Outcome {
    match options.action {
        Action::Send(options) => send::send(options),
        Action::Receive(options) => receive::run(&options),
        Action::Broadcast(options) => send::broadcast(options),
        Action::List(options) => list::run(&options),
    }
}

impl Access {
    fn connect(&self, address: &str) -> Outcome<Client> {
        let builder = Client::builder().session(self.connection.builder("groups")?);
        builder.namespace(&self.namespace).connect(address).map_err(connect_failure)
    }
}
