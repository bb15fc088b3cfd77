//! `ringport groups receive`. A message counts as received only once all of it has been written.

use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, poll};
use ringport_common::text::printable;
use ringport_groups::{Client, Message};
use ringport_wire::Code;

use super::Access;
use crate::failure::{Failure, Outcome};
use crate::interrupt::Interrupt;
use crate::values::{count, duration};

/// Milliseconds between checks for a signal while stdout is full.
const STALL_PAUSE: u8 = 50;
/// No time limit. As a group expiry, it makes the command's memberships last as long as its
/// session.
const FOR_EVER: Duration = Duration::MAX;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Where the broker is, such as db or db,tcp://127.0.0.1:7400
    address: String,

    /// The queues' names
    #[arg(value_name = "QUEUE", required_unless_present = "group")]
    queues: Vec<String>,

    /// Also join this group, with a queue that ends with the command; may be repeated
    #[arg(long, value_name = "GROUP")]
    group: Vec<String>,

    /// Exit after this many messages, and fail if the timeout comes first [default: no limit]
    #[arg(long, value_name = "N", value_parser = count)]
    count: Option<usize>,

    /// Exit once no message has come for this long; 0 takes what is there [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Duration>,

    /// Put the queue's name and a tab before each message
    #[arg(long)]
    names: bool,

    #[command(flatten)]
    access: Access,
}

pub(super) fn run(options: &Options) -> Outcome {
    let client = options.access.connect(&options.address)?;
    let (interrupt, closer) = (Interrupt::watch()?, client.clone());
    // Closing waits for the broker, so it gets a thread, and a second signal is still handled at
    // once.
    interrupt.on_signal(move || drop(thread::Builder::new().spawn(move || closer.close())));
    let printed = print_messages(&client, options, &interrupt);
    client.close();
    interrupt.check().and(printed)
}

fn print_messages(client: &Client, options: &Options, interrupt: &Interrupt) -> Outcome {
    let own = client.new_queue("receive!")?;
    let member = client.with_group_expiry(FOR_EVER);
    options.group.iter().try_for_each(|group| member.group_add(group, &own))?;
    let own = (!options.group.is_empty()).then_some(&own);
    let queues: Vec<_> = options.queues.iter().chain(own).map(String::as_str).collect();

    let (timeout, is_terminal) = (options.timeout.unwrap_or(FOR_EVER), io::stdout().is_terminal());
    let print = |message: &Message| write(&line(message, options.names, is_terminal), interrupt);
    for received in 0..options.count.unwrap_or(usize::MAX) {
        match client.receive_with(&queues, timeout, print) {
            Ok(printed) => printed?,
            Err(error) if matches!(error.code(), Code::TimedOut | Code::WouldBlock) => {
                let Some(count) = options.count else { break };
                let cause =
                    format!("{received} of {count} messages came; give it longer with --timeout");
                return Err(Failure::new(Code::TimedOut, cause));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn line(message: &Message, has_name: bool, is_terminal: bool) -> Vec<u8> {
    let name = if has_name { format!("{}\t", printable(message.queue())) } else { String::new() };
    match is_terminal {
        true => format!("{name}{}\n", printable(&String::from_utf8_lossy(message.body()))).into(),
        false => [name.as_bytes(), message.body(), b"\n"].concat(),
    }
}

/// Writes no more at a time than stdout has room for, so that a stalled reader cannot hide a signal.
fn write(mut bytes: &[u8], interrupt: &Interrupt) -> Outcome {
    let stdout = io::stdout();
    while !bytes.is_empty() {
        interrupt.check()?;
        let written =
            match poll(&mut [PollFd::new(stdout.as_fd(), PollFlags::POLLOUT)], STALL_PAUSE) {
                Ok(1..) => nix::unistd::write(&stdout, &bytes[..bytes.len().min(PIPE_BUF)]),
                stalled => stalled.map(|_| 0),
            };
        match written {
            Ok(len) => bytes = &bytes[len..],
            Err(Errno::EINTR | Errno::EAGAIN) => {}
            Err(cause) => return Err(Failure::of_stdout(cause.into())),
        }
    }
    Ok(())
}
