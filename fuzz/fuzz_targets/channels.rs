//! A client that sends any frames to a service for channels. The request must then end.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use ringport::channel::{self, Channel};
use ringport::{Code, Request, Result, Server};
use ringport_fuzz::{Input, Live, examples};

const HELLO: [u8; 9] = [1, 1, 0, 0, 0, 0, 0, 0, 0];

static FRAMES: LazyLock<Vec<Vec<u8>>> =
    LazyLock::new(|| examples(include_str!("../../spec/golden/channels.hex")));
static LIVE: LazyLock<Live> =
    LazyLock::new(|| Live::start(Server::builder().service("echo", channel::service(echo))));

/// Sends each item back, by its first byte on a new channel, and keeps the channels that come.
fn echo(_: Request, channel: Channel) -> Result<()> {
    let mut kept = Vec::new();
    while let Some(item) = channel.receive()? {
        kept.extend(item.channel().cloned());
        match item.first() {
            Some(0) => kept.push(channel.open(&*item)?),
            Some(1) => drop(kept.pop()),
            _ => channel.send(&*item)?,
        }
    }
    Ok(())
}

fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let (mut upload, call) = LIVE.client.request("echo").duplex([]).unwrap();
    if input.choice() != Some(0) {
        let _ = upload.write(HELLO);
    }
    while !input.0.is_empty() && upload.write(input.message(&FRAMES)).is_ok() {}
    upload.finish();
    if let Err(error) = call.wait() {
        assert!(!matches!(error.code(), Code::SessionClosed | Code::ConnectionLost), "{error}");
    }
});
