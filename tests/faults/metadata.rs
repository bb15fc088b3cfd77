//! Metadata and deadlines with a peer that does not know them, or breaks their rules.

use std::io::Read;
use std::net::TcpListener;
use std::thread;

use ringport::{Code, LinkKind};
use ringport_wire::extension::Extensions;
use ringport_wire::frame::{ABSOLUTE, Header, Kind, RequestId};
use ringport_wire::handshake::{self, Welcome};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_client_without_the_extension_is_sent_only_the_answer,
    a_broken_rule_ends_only_its_own_session,
    any_number_is_a_deadline,
);
on_tcp!(a_server_without_the_extension_is_sent_only_the_request);

const ID: RequestId = RequestId(7);

fn send(raw: &mut Raw, kind: Kind, payload: &[u8]) {
    raw.send(Header { value: payload.len() as u32, ..Header::new(kind, ID) }, payload);
}

fn with_extension(address: &str) -> Raw {
    Raw::offering(address, Extensions { metadata: Some(0), ..Extensions::default() })
}

fn a_client_without_the_extension_is_sent_only_the_answer(link: LinkKind) {
    let server = serve(link, services());
    let mut raw = Raw::connect(server.address());
    raw.request(ID.0, "manual", b"");
    let mut responder = server.next_responder();
    responder.add_header("a", "1").and_then(|()| responder.send_headers()).unwrap();
    responder.add_trailer("b", "2").unwrap();
    responder.body("");
    assert_eq!(raw.receive().unwrap().0.kind, Kind::Reply);
}

fn a_server_without_the_extension_is_sent_only_the_request(link: LinkKind) {
    let current = serve(link, services());
    let Welcome { terms, .. } = Raw::connect(current.address()).welcome;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = format!("tcp://{}", listener.local_addr().unwrap());
    let old_server = thread::spawn(move || {
        let (mut stream, mut first) = (listener.accept().unwrap().0, [0; 16]);
        handshake::read_hello(&mut stream).unwrap();
        let welcome =
            Welcome { session: 1, terms, services: vec!["echo".into()], extensions: vec![] };
        handshake::welcome(&mut stream, welcome).unwrap();
        stream.read_exact(&mut first).unwrap();
        Header::from_bytes(first).unwrap().kind
    });
    let client = connect(&address);
    let _call = client.request("echo").metadata("a", "1").timeout(PATIENCE).submit("").unwrap();
    assert_eq!(old_server.join().unwrap(), Kind::Request);
}

fn a_broken_rule_ends_only_its_own_session(link: LinkKind) {
    type Violation = (&'static str, fn(&mut Raw));
    let violations: [Violation; 6] = [
        ("a deadline is not 8 bytes", |raw| send(raw, Kind::Deadline, &[1; 7])),
        ("metadata ends too early", |raw| send(raw, Kind::Metadata, b"\x01\xff\xffa")),
        ("needs a name", |raw| send(raw, Kind::Metadata, b"\x01\0\0\n")),
        ("not UTF-8", |raw| send(raw, Kind::Metadata, b"\x01\x01\0a\xff")),
        ("a message claims", |raw| {
            raw.send(Header { value: 1 << 20, ..Header::new(Kind::Metadata, ID) }, b"");
        }),
        ("another request's id", |raw| {
            send(raw, Kind::Metadata, b"");
            raw.request(ID.0 + 1, "echo", b"");
        }),
    ];
    let (log, server) = (Log::capture(), serve(link, services()));
    let bystander = connect(server.address());
    for (cause, violate) in violations {
        let mut raw = with_extension(server.address());
        violate(&mut raw);
        log.expect(cause);
    }
    let mut raw = Raw::connect(server.address());
    send(&mut raw, Kind::Metadata, b"");
    log.expect("a client sent Metadata");
    await_eq(|| server.sessions().len(), 1);
    bystander.call("echo", "").unwrap();
}

fn any_number_is_a_deadline(link: LinkKind) {
    let server = serve(link, services());
    let mut raw = with_extension(server.address());
    for flags in [0, ABSOLUTE] {
        for (nanoseconds, code) in [(0, Code::TimedOut.number()), (u64::MAX, 0)] {
            raw.send(
                Header { flags, ..Header::new(Kind::Deadline, ID) },
                &nanoseconds.to_le_bytes(),
            );
            raw.request(ID.0, "echo", b"");
            assert_eq!(raw.receive().unwrap().0.code, code);
        }
    }
}
