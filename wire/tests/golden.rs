//! The bytes in `spec/golden` are what is written, and they read back as what they describe.

mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use ringport_golden::examples;
use ringport_wire::admin::{RequestInfo, SessionInfo, ShutdownSession};
use ringport_wire::batch::Packer;
use ringport_wire::extension::{Extensions, Member};
use ringport_wire::flow::CreditOwed;
use ringport_wire::frame::{
    ABANDONED, ABSOLUTE, FOLLOWED, FREED, HEADERS, NOT_RUN, Notice, TRAILERS,
};
use ringport_wire::frame::{ABORTED, DESCRIPTOR, Header, Kind, RequestId, Shutdown, UPLOAD};
use ringport_wire::handshake::{self, Extension, Hello, Welcome};
use ringport_wire::limits::{MAX_FRAME, Terms};
use ringport_wire::link::LinkKind;
use ringport_wire::outbox::Outgoing;
use ringport_wire::{Code, Error, Metadata, Token, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use support::{Peer, Pipe, blob, drain};

const PROTOCOL: &str = include_str!("../../spec/protocol.md");
const HANDSHAKE: &str = include_str!("../../spec/golden/handshake.hex");
const FRAMES: &str = include_str!("../../spec/golden/frames.hex");
const VALUES: &str = include_str!("../../spec/golden/values.hex");

/// The numbers and names in the table under `heading`.
fn numbered(heading: &str) -> BTreeMap<u16, String> {
    let section = PROTOCOL.lines().skip_while(|line| *line != heading).skip(1);
    let rows = section.take_while(|line| !line.starts_with('#')).filter_map(|row| {
        let mut cells = row.split('|').skip(1).map(str::trim);
        Some((cells.next()?.parse().ok()?, cells.next()?.into()))
    });
    rows.collect()
}

fn kind_of(number: u8) -> Option<Kind> {
    Header::from_words([u64::from(number) << 32, 0]).ok().map(|header| header.kind)
}

#[test]
fn error_codes_have_the_specified_numbers_and_names() {
    let known = (0..=u16::MAX).map(Code::from_number);
    let known: BTreeMap<_, _> = known.map(|code| (code.number(), code.name().into())).collect();
    assert_eq!(numbered("## Error codes"), known);
}

#[test]
fn frame_kinds_have_the_specified_numbers_and_names() {
    let known = (0..=u8::MAX).filter_map(|n| Some((n.into(), format!("{:?}", kind_of(n)?))));
    assert_eq!(numbered("### Kinds"), known.collect());
}

#[test]
fn hellos_match_their_golden_bytes() {
    let golden = examples(HANDSHAKE);
    let plain = Hello { label: "demo".into(), ..Hello::default() };
    let full = Hello {
        label: "ops".into(),
        token: Some(Token::new("secret").unwrap()),
        admin: true,
        extensions: vec![Extension { name: "zip".into(), parameters: vec![9] }],
    };
    for (name, hello) in [("hello", plain), ("hello-with-everything", full)] {
        let mut server = Peer::saying(&golden["welcome"]);
        handshake::greet(&mut server, &hello).unwrap();
        assert_eq!(server.heard, golden[name], "{name}");
        assert_eq!(handshake::read_hello(&mut &golden[name][..]), Ok(hello));
    }
}

#[test]
fn a_welcome_matches_its_golden_bytes() {
    let golden = &examples(HANDSHAKE)["welcome"];
    let terms = Terms {
        max_requests: 4096,
        max_message: 64 << 20,
        stream_window: 1 << 20,
        ring_size: 4096,
        max_blobs: 64,
        max_blob_bytes: 4 << 30,
    };
    let services = ["echo", "ringport.sessions", "ringport.shutdown"].map(String::from).into();
    let welcome = Welcome { session: 1, terms, services, extensions: Vec::new() };
    let mut written = Vec::new();
    handshake::welcome(&mut written, welcome.clone()).unwrap();
    assert_eq!(&written, golden);
    assert_eq!(handshake::greet(&mut Peer::saying(golden), &Hello::default()), Ok(welcome));
}

#[test]
fn a_refusal_matches_its_golden_bytes() {
    let (golden, error) = (&examples(HANDSHAKE)["refusal"], Error::new(Code::Busy, "full"));
    let mut written = Vec::new();
    handshake::refuse(&mut written, &error).unwrap();
    assert_eq!(&written, golden);
    assert_eq!(handshake::greet(&mut Peer::saying(golden), &Hello::default()), Err(error));
}

/// The examples in `frames.hex` that have not been checked yet, and the kinds in those that have.
struct Frames {
    unchecked: BTreeMap<&'static str, Vec<u8>>,
    kinds: BTreeSet<u16>,
}

impl Frames {
    /// Checks that `send` writes the example `name`, and that this reads as `expected`.
    fn check(&mut self, name: &str, expected: &[(Header, &[u8])], send: impl Fn(&mut Outgoing)) {
        let (golden, pipe) = (self.unchecked.remove(name).unwrap(), Pipe::new(MAX_FRAME));
        pipe.state().passes_descriptors = expected[0].0.flags == DESCRIPTOR;
        send(&mut pipe.outbox().lock());
        assert_eq!(pipe.state().delivered, golden, "{name}");

        let read = drain(&mut Pipe::holding(&golden).inbox(1 << 20)).unwrap();
        let expected = expected.iter().map(|&(header, body)| {
            let value = if header.kind.starts_message() { body.len() as u32 } else { header.value };
            (Header { len: body.len().min(MAX_FRAME) as u32, value, ..header }, body.to_vec())
        });
        assert_eq!(read, expected.collect::<Vec<_>>(), "{name}");

        let mut rest = &golden[..];
        while let Some((header, after)) = rest.split_first_chunk() {
            let header = Header::from_bytes(*header).unwrap();
            self.kinds.insert(header.kind as u16);
            rest = &after[header.len as usize..];
        }
    }
}

#[test]
fn every_kind_of_frame_matches_its_golden_bytes() {
    let mut frames = Frames { unchecked: examples(FRAMES), kinds: BTreeSet::new() };
    let id = RequestId::new(2, 5);
    let of = |kind| Header::new(kind, id);
    let of_session = |kind, code| Header { code, ..Header::new(kind, RequestId::default()) };

    let mut packer = Packer::new(["1\n", ""].into_iter(), true, 1024);
    let (flags, batch) = packer.next_message().unwrap();
    let (second, mut metadata) = (1_000_000_000u64.to_le_bytes(), Metadata::default());
    metadata.add("ID", b"42").and_then(|()| metadata.add("k-bin", b"\xff")).unwrap();
    let followed = Header { flags: FOLLOWED, ..of(Kind::Metadata) };
    let plain: [(_, _, &[u8]); 23] = [
        ("request", Header { code: 3, ..of(Kind::Request) }, b"hi"),
        ("request-with-upload", Header { code: 3, flags: UPLOAD, ..of(Kind::Request) }, b""),
        ("reply", of(Kind::Reply), b"ok"),
        ("reply-in-pieces", of(Kind::Reply), &[b'a'; 65_539]),
        ("record", of(Kind::Record), b"1\n"),
        ("record-batch", Header { flags, ..of(Kind::Record) }, batch),
        ("end", of(Kind::End), b""),
        ("end-aborted", Header { flags: ABORTED, ..of(Kind::End) }, b""),
        ("complete", of(Kind::Complete), b""),
        ("credit", CreditOwed::new(4096).consume(id, 2048).unwrap(), b""),
        ("cancel", of(Kind::Cancel), b""),
        ("credit-freed", Header { flags: FREED, ..of(Kind::Credit) }, b""),
        ("cancel-abandoned", Header { flags: ABANDONED, ..of(Kind::Cancel) }, b""),
        ("deadline", of(Kind::Deadline), &second),
        ("deadline-absolute", Header { flags: ABSOLUTE, ..of(Kind::Deadline) }, &second),
        ("metadata", followed, metadata.as_wire()),
        ("headers", Header { code: HEADERS, ..of(Kind::Metadata) }, b""),
        ("trailers", Header { code: TRAILERS, ..followed }, metadata.as_wire()),
        ("notice-draining", of_session(Kind::Notice, Notice::Draining as u16), b""),
        ("shutdown-graceful", of_session(Kind::Shutdown, Shutdown::Graceful as u16), b""),
        ("shutdown-forceful", of_session(Kind::Shutdown, Shutdown::Forceful as u16), b""),
        ("closed", of_session(Kind::Closed, 0), b""),
        ("placed", Header { value: 4096, ..of(Kind::Placed) }, &2048u32.to_le_bytes()),
    ];
    for (name, header, body) in plain {
        frames.check(name, &[(header, body)], |out| out.send(header, body));
    }
    for (name, header, code, text) in [
        ("error", Header { code: 10, ..of(Kind::Error) }, Code::NotFound, "gone"),
        (
            "error-not-run",
            Header { code: 7, flags: NOT_RUN, ..of(Kind::Error) },
            Code::Busy,
            "full",
        ),
        ("closed-with-error", of_session(Kind::Closed, 14), Code::Protocol, "bad"),
    ] {
        let error = Error::new(code, text);
        let send = |out: &mut Outgoing| out.send_error(header, &error);
        frames.check(name, &[(header, text.as_bytes())], send);
    }

    let (size, send) = (3u64.to_le_bytes(), |out: &mut Outgoing| out.send_blob(id, blob(b"abc")));
    let passed = |header| Header { flags: DESCRIPTOR, ..header };
    frames.check("blob-as-bytes", &[(of(Kind::Blob), &size), (of(Kind::BlobData), b"abc")], send);
    frames.check("blob-by-descriptor", &[(passed(of(Kind::Blob)), &size)], send);
    let lane = Header { value: 2 << 20, ..of(Kind::Lane) };
    frames.check("lane", &[(passed(lane), b"")], |out| out.pass(lane, b"", blob(b"")));

    assert_eq!(frames.unchecked.keys().next(), None);
    assert_eq!(frames.kinds, numbered("### Kinds").into_keys().collect());
}

fn check_value<T: Serialize + DeserializeOwned + PartialEq + Debug>(name: &str, value: T) {
    let golden = &examples(VALUES)[name];
    assert_eq!(&codec::encode(&value).unwrap(), golden, "{name}");
    assert_eq!(codec::decode(golden), Ok(value));
}

#[test]
fn a_value_of_every_type_matches_its_golden_bytes() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Shape {
        Point,
        Circle { radius: u32 },
    }
    let scalars = (7u8, -2i16, 300usize, 1u128, 1.5f32, -2f64, true, '\u{e9}');
    let counted = (String::from("hi"), vec![1u16, 2], BTreeMap::from([(9u8, false)]));
    let others = (None::<u8>, Some(5u8), [10u8, 11, 12], (), Shape::Circle { radius: 4 });
    check_value("typed", (scalars, counted, others));
}

#[test]
fn the_extensions_match_their_golden_bytes() {
    let mut list = Vec::new();
    let (memory, metadata) = (Some(1 << 20), Some(1_000_000_000));
    Extensions { memory, metadata, members: false, ..Extensions::ALL }.add_to(&mut list);
    list.push(Member { id: 7, pid: 42, roster: vec![7, 9] }.to_extension());
    check_value("extensions", list);
}

#[test]
fn admin_messages_match_their_golden_bytes() {
    let mut info = SessionInfo::new(7, "demo".into(), "[::1]:5000".into(), LinkKind::Tcp);
    (info.state, info.age_ms) = ("p1".into(), 1500);
    let traffic = &mut info.traffic;
    (traffic.requests, traffic.errors, traffic.bytes_in, traffic.bytes_out) = (3, 1, 10, 20);
    info.requests = vec![RequestInfo::new(0x0005_0002, "count".into(), "sco".into(), true)];
    check_value("session", info);
    check_value("links", [LinkKind::SharedMemory, LinkKind::Tcp, LinkKind::Tls]);
    check_value("shutdown-graceful", ShutdownSession { session: 7, mode: Shutdown::Graceful });
    check_value("shutdown-forceful", ShutdownSession { session: 7, mode: Shutdown::Forceful });
}
