//! The protocol's bytes.

use std::collections::BTreeMap;

use ringport_golden as hex;
use ringport_wire::codec::encode;
use serde::Serialize;

use super::parcel::{Parcel, ReceivedBuffers, unpack};
use super::{
    Ending, GetAnswer, Offer, Order, PeerJob, PeerProgram, Recalled, Report, Setting, WorkerEvent,
};
use crate::data::{Buffer, Checksum, Content, Type};
use crate::status::{Cause, CellInfo, Reason, Role, Status};

fn golden() -> BTreeMap<&'static str, Vec<u8>> {
    hex::examples(include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/../../spec/golden/graph.hex")))
}

fn pack(head: impl Serialize, buffers: &[&str]) -> Vec<u8> {
    let buffers: Vec<Buffer> = buffers.iter().map(|it| it.as_bytes().into()).collect();
    Parcel::pack(&head, &buffers, 1 << 20).unwrap().body
}

#[test]
fn messages_are_the_golden_bytes() {
    let checksum: Checksum = "aa".repeat(32).parse().unwrap();
    let (int, n) = (Content { kind: Type::Int, checksum }, || String::from("n"));
    let changes = vec![
        (n(), Setting::Value(int)),
        ("m".into(), Setting::Checksum(checksum)),
        ("k".into(), Setting::Unset),
    ];
    let typed_commit =
        Order::Commit { changes: vec![(n(), Setting::Value(int))], conditions: Vec::new() };
    let script = PeerJob {
        cell: n(),
        program: PeerProgram::Shell { environment: [("A".into(), "b".into())].into() },
        pins: Vec::new(),
        inputs: vec![Content { kind: Type::Text, checksum }],
        result: Some(Type::Int),
        is_retry: false,
        route: vec![9],
    };
    let worker = || PeerJob {
        cell: n(),
        program: PeerProgram::Worker { name: "w".into(), version: "1".into() },
        pins: vec!["x".into()],
        inputs: vec![int],
        result: None,
        is_retry: true,
        route: vec![9],
    };
    let (report, get_answer) = (
        |ending| Report { ending, log: "ok".into() },
        |status| GetAnswer { status, mark: checksum },
    );
    let cause = Cause { cell: n(), reason: Reason::Failed, message: "no".into(), log: "ok".into() };
    let (role, status, inputs) =
        (Role::Transformer, Status::Pending, vec![("c".into(), ".a".into())]);
    let messages = BTreeMap::from([
        ("get", pack(Order::Get { accessor: n(), unless: Some(checksum) }, &[])),
        ("commit", pack(Order::Commit { changes, conditions: vec![(n(), None)] }, &["3"])),
        ("settle", pack(Order::Settle, &[])),
        ("status", pack(Order::Status { cell: n() }, &[])),
        ("log", pack(Order::Log { cell: n() }, &[])),
        ("list", pack(Order::List, &[])),
        ("retry", pack(Order::Retry { cell: n() }, &[])),
        ("propose", pack(Order::Propose { inputs: vec![checksum] }, &[])),
        ("run-script", pack(Order::Run(script), &[":"])),
        ("run-worker", pack(Order::Run(worker()), &[])),
        ("fetch", pack(Order::Fetch { checksum }, &[])),
        ("register", pack(Order::Register { name: "w".into(), version: "1".into() }, &[])),
        ("claim", pack(Order::Claim { ticket: 7 }, &[])),
        ("deliver", pack(Order::Deliver { ticket: 7, report: report(Ending::Made(int)) }, &["3"])),
        ("commit-typed", pack((typed_commit, vec![(0u32, "3")]), &["3"])),
        ("recall", pack(Order::Recall { key: checksum, waits: true }, &[])),
        ("run-with-modes", pack(Order::RunWithModes { job: worker(), executable: vec![0] }, &[])),
        ("authored", pack(Order::Authored { accessor: n() }, &[])),
        ("force", pack(Order::Force { cell: n() }, &[])),
        ("export", pack(Order::Export, &[])),
        ("recalled", pack(Recalled::Stored, &["3"])),
        ("sight-ready", pack(get_answer(Status::Ready(int)), &["3"])),
        ("sight-void", pack(get_answer(Status::Void(vec![cause])), &[])),
        ("offer", pack(Offer { id: 9, places: 2, has_room: true, lacks: vec![0] }, &[])),
        ("report-failed", pack(report(Ending::Failed("no".into())), &[])),
        ("report-interrupted", pack(report(Ending::Interrupted("no".into())), &[])),
        (
            "cells",
            encode(&vec![CellInfo { name: n(), role, status, is_running: true, inputs }]).unwrap(),
        ),
        ("welcome", encode(&WorkerEvent::Welcome).unwrap()),
        ("job", encode(&WorkerEvent::Job { ticket: 7 }).unwrap()),
        ("cancel", encode(&WorkerEvent::Cancel { ticket: 7 }).unwrap()),
    ]);
    assert_eq!(golden(), messages);
}

#[test]
fn a_damaged_order_is_read_or_refused() {
    let (golden, mut rng, mut read) = (golden(), fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let mut body = rng.choice(golden.values()).unwrap().clone();
        let place = rng.usize(..body.len());
        body[place] = rng.choice([0, 1, 2, 0x7f, 0xff]).unwrap();
        read += usize::from(unpack::<Order>(&body, &[]).is_ok());
    }
    assert!((1000..19_000).contains(&read), "{read}");
}

#[test]
fn a_member_must_be_of_the_type_that_it_claims() {
    let arrive = |kind| {
        let member = Content { kind, checksum: Checksum::of(b"word") };
        let manifest = format!(r#"{{"a":"{member}"}}"#).into_bytes();
        let deep = Content { kind: Type::Deep, checksum: Checksum::of(&manifest) };
        ReceivedBuffers::new(vec![manifest.into(), b"word"[..].into()]).value(deep.into())
    };
    assert_eq!(arrive(Type::Text).unwrap().member("a").unwrap().as_bytes(), b"word");
    assert!(arrive(Type::Json).is_err() && arrive(Type::Int).is_err());
}
