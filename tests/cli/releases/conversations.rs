//! The conversations that a release is recorded in. Each has the same frames every time.

use std::ops::Range;

use ringport::channel::{self, Channel};
use ringport::{Client, Code, Error, Server, Token};

use crate::harness::*;

const CHORUS: &str = "and again and again and again and again and again and again and again \
    and again and again and again and again and again and again and again and again and again";

#[derive(Clone, Copy)]
pub(super) enum Caller {
    /// A command, in which `@` is the address, and what it writes. It calls `ringport serve`.
    Command(&'static [&'static str], &'static str),
    /// A function that checks its answers. It calls [`program_server`].
    Program(fn(&Client)),
    /// The same with a client that balances, and so asks for notices and members.
    Balancing(fn(&Client)),
}

pub(super) struct Conversation {
    pub(super) name: &'static str,
    /// The first release that has it on record.
    pub(super) since: [u32; 3],
    pub(super) caller: Caller,
    /// The positions, among the server's frames, of those whose payload may differ: by its wording,
    /// its compression, a time or a random number.
    pub(super) varying: Range<usize>,
}

pub(super) fn all() -> Vec<Conversation> {
    use Caller::{Balancing, Command, Program};
    let first = [
        ("call", 0..0, Command(&["call", "@", "echo", "hello"], "hello")),
        ("stream", 0..0, Command(&["call", "@", "count", "3"], "1\n2\n3\n")),
        ("error", 0..1, Command(&["call", "@", "count", "many"], "many")),
        ("deflate", 0..1, Command(&["call", "@", "echo", CHORUS, "--compress=deflate"], CHORUS)),
        ("zstd", 0..1, Command(&["call", "@", "echo", CHORUS, "--compress=zstd"], CHORUS)),
        ("graph-get", 0..0, Command(&["graph", "get", "@", "top"], "apple\nfig\npear\n")),
        ("graph-set", 0..0, Command(&["graph", "set", "@", "note=new"], "")),
    ];
    let second = [
        (
            "graph-authored",
            0..0,
            Command(&["graph", "get", "@", "page.scale", "--authored"], "0.25"),
        ),
        ("groups-send", 1..2, Command(&["groups", "send", "@", "jobs", "one"], "")),
        (
            "groups-broadcast",
            1..2,
            Command(&["groups", "broadcast", "@", "room", "all"], "0 queued, 0 dropped\n"),
        ),
        (
            "groups-receive",
            1..3,
            Command(&["groups", "receive", "@", "jobs", "--count=1"], "one\n"),
        ),
        ("channel", 0..0, Program(talk_over_channels)),
        ("metadata", 0..0, Program(send_metadata_and_a_deadline)),
        ("batch", 0..0, Program(read_a_batch)),
        ("refusal", 0..0, Program(be_refused)),
        ("upload", 0..0, Balancing(upload)),
    ];
    let from = |since| move |(name, varying, caller)| Conversation { name, since, caller, varying };
    first.map(from([0, 1, 0])).into_iter().chain(second.map(from([0, 2, 0]))).collect()
}

pub(super) fn program_server() -> Server {
    let shout = channel::service(|_, channel| {
        let opened = channel.receive()?.unwrap().into_channel()?;
        opened.iter().try_for_each(|item| channel.send(item?.to_ascii_uppercase()))
    });
    Server::builder()
        .token(Token::new(TOKEN).unwrap())
        .service("shout", shout)
        .service("describe", |request, mut responder| {
            responder.add_header("tenant", request.metadata().get("tenant").unwrap()).unwrap();
            responder.add_trailer("cost-bin", [0, 255]).unwrap();
            responder.body(if request.time_remaining().is_some() { "timed" } else { "untimed" });
        })
        .service("batch", |_, responder| {
            let records = responder.open();
            let outcome = records.write_many(["one", "", "three"]);
            records.answer(outcome.map(|()| "end"));
        })
        .service("refuse", |_, responder| responder.refuse(Error::new(Code::Busy, "later")))
        .service("first", |mut request, responder| {
            let mut upload = request.take_upload().unwrap();
            let first = upload.next_record().unwrap().unwrap().to_vec();
            assert_eq!(upload.next_record().unwrap(), None);
            responder.body(first);
        })
        .listen("tcp://127.0.0.1:0")
        .unwrap()
}

fn talk_over_channels(client: &Client) {
    let channel = Channel::connect(client, "shout", "").unwrap();
    let opened = channel.open("words").unwrap();
    opened.send("hello").unwrap();
    assert_eq!(channel.receive().unwrap().unwrap(), "HELLO");
    opened.close();
    assert!(channel.receive().unwrap().is_none());
}

fn send_metadata_and_a_deadline(client: &Client) {
    let request = client.request("describe").metadata("tenant", "north").timeout(PATIENCE);
    let reply = request.call("").unwrap();
    assert_eq!(reply, "timed");
    assert_eq!(reply.headers().get("tenant"), Some("north"));
    assert_eq!(reply.trailers().get_bytes("cost-bin"), Some(&[0, 255][..]));
}

fn read_a_batch(client: &Client) {
    let mut call = client.submit("batch", "").unwrap();
    for record in [Some("one"), Some(""), Some("three"), None] {
        assert_eq!(call.next_record().unwrap(), record.map(str::as_bytes));
    }
    assert_eq!(call.wait().unwrap(), "end");
}

fn be_refused(client: &Client) {
    let error = client.call("refuse", "").unwrap_err();
    assert_eq!((error.code(), error.may_have_run()), (Code::Busy, false));
}

fn upload(client: &Client) {
    let (mut upload, call) = client.request("first").duplex("").unwrap();
    upload.write("record").unwrap();
    upload.finish();
    assert_eq!(call.wait().unwrap(), "record");
}
