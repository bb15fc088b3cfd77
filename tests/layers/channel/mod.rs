//! Channels. The test's own process is the server, unless that is to be killed.

mod bounds;
mod callbacks;
mod crowds;
mod endings;
mod items;

use std::ops::Deref;
use std::sync::mpsc::{self, Receiver};

use ringport::channel::{self, Channel, Event};
use ringport::{Client, Code, Limits, LinkKind, Result, ServerBuilder};

use crate::support::*;

/// A server whose service `hand` gives the test each first channel.
struct Rig {
    channels: Receiver<Channel>,
    host: Host,
}

impl Rig {
    fn new(link: LinkKind) -> Self {
        Self::with(link, Limits::default())
    }

    fn with(link: LinkKind, limits: Limits) -> Self {
        let (sender, channels) = mpsc::channel();
        let hand = channel::service(move |_, channel| {
            sender.send(channel).unwrap();
            Ok(())
        });
        Self { channels, host: serve(link, mirrors().limits(limits).service("hand", hand)) }
    }

    fn accept(&self) -> Channel {
        self.channels.recv_timeout(PATIENCE).expect("nobody connected")
    }
}

impl Deref for Rig {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

/// The usual services, with `mirror` and `parrot`, which send every item back: the first from a
/// callback on each channel that it is sent, and the second from its function.
fn mirrors() -> ServerBuilder {
    let parrot = |_, channel: Channel| channel.iter().try_for_each(|item| channel.send(item?));
    services()
        .service("mirror", channel::service(|_, channel| mirror(channel)))
        .service("parrot", channel::service(parrot))
}

fn mirror(channel: Channel) -> Result<()> {
    channel.clone().set_callback(move |event| {
        let Event::Item(item) = event else { return };
        let _ = match item.channel() {
            Some(new) => mirror(new.clone()),
            None => channel.send(item),
        };
    })
}

fn dial(client: &Client, service: &str) -> Channel {
    Channel::connect(client, service, "").unwrap()
}

/// The channel that the next item brings.
#[track_caller]
fn next_channel(channel: &Channel) -> Channel {
    channel.receive().unwrap().unwrap().into_channel().unwrap()
}

#[track_caller]
fn round_trip(channel: &Channel, item: impl AsRef<[u8]>) {
    channel.send(&item).unwrap();
    assert!(channel.receive().unwrap().unwrap() == item);
}

/// Sends until the window is full, and returns how many items that took.
#[track_caller]
fn fill(channel: &Channel, item: &[u8]) -> usize {
    let count = (0..100_000).take_while(|_| channel.try_send(item).is_ok()).count();
    assert_eq!(code(channel.try_send(item)), Code::WouldBlock);
    count
}

/// Sets a callback that passes its events on.
fn events(channel: &Channel) -> Receiver<Event> {
    let (sender, events) = mpsc::channel();
    channel.set_callback(move |event| drop(sender.send(event))).unwrap();
    events
}

/// The events as words, once the callback has been dropped.
fn transcript(events: impl IntoIterator<Item = Event>) -> String {
    let word = |event| match event {
        Event::Item(item) => String::from_utf8(item.into_body()).unwrap(),
        Event::End(Ok(())) => "end".into(),
        Event::End(Err(error)) => error.code().to_string(),
    };
    events.into_iter().map(word).collect::<Vec<_>>().join(" ")
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
}
