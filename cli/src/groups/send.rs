//! `ringport groups send` and `broadcast`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use ringport_groups::Client;
use ringport_wire::Code;

use super::Access;
use crate::failure::{Failure, Outcome};
use crate::values::{count, positive_duration};
use crate::{input, output};

#[derive(Debug, clap::Args)]
pub(super) struct Send {
    /// Where the broker is, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// The queue's name
    queue: String,

    /// Fail if the queue has this many messages
    #[arg(long, value_name = "N", value_parser = count, default_value = "100")]
    capacity: usize,

    #[command(flatten)]
    message: Message,
}

#[derive(Debug, clap::Args)]
pub(super) struct Broadcast {
    /// Where the broker is, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// The group's name
    group: String,

    #[command(flatten)]
    message: Message,
}

#[derive(Debug, clap::Args)]
struct Message {
    /// The message; put -- before one that starts with - [default: all of stdin]
    text: Option<OsString>,

    /// How long the message has to be received
    #[arg(long, value_name = "TIME", value_parser = positive_duration, default_value = "60s")]
    expiry: Duration,

    /// If it expires in a queue, take that queue out of every group
    #[arg(long)]
    evict: bool,

    #[command(flatten)]
    access: Access,
}

pub(super) fn send(options: Send) -> Outcome {
    let (client, body) = options.message.prepare(&options.address)?;
    client.with_capacity(options.capacity).send(&options.queue, body).map_err(|error| {
        match error.code() {
            Code::Full => Failure::with_cure(&error, "receive some messages first"),
            _ => error.into(),
        }
    })
}

pub(super) fn broadcast(options: Broadcast) -> Outcome {
    let (client, body) = options.message.prepare(&options.address)?;
    let tally = client.group_send(&options.group, body)?;
    output::line(format_args!("{} queued, {} dropped", tally.queued, tally.dropped))
}

impl Message {
    fn prepare(self, address: &str) -> Outcome<(Client, Vec<u8>)> {
        let client = self.access.connect(address)?;
        let body = self.text.map_or_else(input::read_stdin, |text| Ok(text.into_vec()))?;
        Ok((client.with_expiry(self.expiry).with_eviction(self.evict), body))
    }
}
