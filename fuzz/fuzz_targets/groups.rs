//! A client that sends any orders to a broker. The broker must then still serve another.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use ringport::Server;
use ringport::channel::Channel;
use ringport::groups::{Broker, Limits, SERVICE};
use ringport_fuzz::{Input, Live, examples};

const GOLDEN: &str = include_str!("../../spec/golden/groups.hex");

static ORDERS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| examples(GOLDEN));
/// A hello of the newest version, and the orders `Flush` and `Sync`.
static HONEST: LazyLock<[Vec<u8>; 3]> = LazyLock::new(|| {
    let golden = ringport_golden::examples(GOLDEN);
    let mut messages = ["hello", "flush", "sync"].map(|name| golden[name].clone());
    messages[0][0] = u8::MAX;
    messages
});
static LIVE: LazyLock<Live> = LazyLock::new(|| {
    let broker = Broker::new(Limits::default()).unwrap();
    Live::start(Server::builder().service(SERVICE, broker.handler()))
});

fuzz_target!(|bytes: &[u8]| {
    let (mut input, [hello, flush, sync]) = (Input(bytes), &*HONEST);
    let connect = |hello: &[u8]| Channel::connect(&LIVE.client, SERVICE, hello).unwrap();
    let stranger = connect(&input.message(std::slice::from_ref(hello)));
    while !input.0.is_empty() && stranger.send(input.message(&ORDERS)).is_ok() {}
    // An order that cannot be decoded ends the session, once all before it have been carried out.
    let _ = stranger.send([]);
    while let Ok(Some(_)) = stranger.receive() {}

    let honest = connect(hello);
    honest.send(flush).and_then(|()| honest.send(sync)).unwrap();
    // `Welcome`, `Flushed`, and an answer to each.
    (0..4).for_each(|_| _ = honest.receive().unwrap().expect("the broker has gone"));
});
