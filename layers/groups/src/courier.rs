//! Sends a table's items over a channel, in order, without a thread and without blocking anyone.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use ringport_wire::Result;

use ringport_channel::{Channel, State};
use ringport_common::task;

/// Sends what `next` gives, until it gives the channel's end. It is given a waker to fire when it
/// has more; that runs the sending, so it must not fire under the lock that `next` takes.
pub fn start(
    channel: Channel,
    mut next: impl FnMut(&Waker) -> Poll<Result<Option<Vec<u8>>>> + Send + 'static,
) {
    let rounds = async move {
        let end = loop {
            match poll_fn(|context| next(context.waker())).await {
                Ok(Some(item)) => match channel.send_async(item).await {
                    Ok(()) => {}
                    failed => break failed,
                },
                end => break end.map(drop),
            }
        };
        match end {
            Err(error) if channel.state() != State::Closed => channel.close_with(error),
            _ => channel.close(),
        }
    };
    task::spawn(rounds);
}
