//! A ping-pong on one of ringport's channels, with default settings.

use anyhow::{Context, Result};
use ringport::channel::{self, Channel, Event};
use ringport::{Client, Request, Server};
use rivals::job::{Contestant, Entry, Job};
use rivals::{child, payload};

const SERVICE: &str = "bench";

pub fn serve(job: &Job) -> Result<()> {
    let echo = match job.entry.contestant {
        Contestant::ChannelInline => echo_in_a_callback,
        _ => echo_in_a_loop,
    };
    let builder = Server::builder().service(SERVICE, channel::service(echo));
    let server = builder.listen(&job.folder.join("ringport").to_string_lossy())?;
    child::tell_parent(server.address())?;
    server.wait();
    Ok(())
}

fn echo_in_a_loop(_: Request, channel: Channel) -> ringport::Result<()> {
    channel.iter().try_for_each(|item| channel.send(item?))
}

fn echo_in_a_callback(_: Request, channel: Channel) -> ringport::Result<()> {
    channel.clone().set_inline_callback(move |event| {
        if let Event::Item(item) = event
            && let Err(error) = channel.send(item)
        {
            channel.close_with(error);
        }
    })
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    let channel = Channel::connect(&Client::connect(address)?, SERVICE, [])?;
    let mut item = vec![0; entry.size];
    child::run(entry, |step| {
        payload::fill(&mut item, step);
        channel.send(&item)?;
        payload::check(&channel.receive()?.context("the channel closed")?, entry.size, step)
    })
}
