//! The *send loop*: a task that sends an outbox's items over a channel, in order. It has no thread,
//! and blocks none.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use ringport_channel::{Channel, State};
use ringport_common::task;
use ringport_wire::Result;

/// Sends the items that `next` gives, and closes the channel when it gives `None` or an error.
///
/// `next` is given a waker to fire when it has more. The sending runs inside that waker, so it must
/// not fire under a lock that `next` takes.
pub fn spawn_send_loop(
    channel: Channel,
    mut next: impl FnMut(&Waker) -> Poll<Result<Option<Vec<u8>>>> + Send + 'static,
) {
    let send_all = async move {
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
    task::spawn(send_all);
}
