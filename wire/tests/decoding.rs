//! Headers, values and handshakes survive a round trip, and no bytes make their readers panic.

mod support;

use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use ringport_golden::examples;
use ringport_wire::admin::SessionInfo;
use ringport_wire::frame::Header;
use ringport_wire::handshake::{self, Hello, VERSION};
use ringport_wire::limits::{MAX_FRAME, MAX_HELLO};
use ringport_wire::{Code, Token, codec};
use serde::{Deserialize, Serialize};
use support::{Peer, seeded};

const HANDSHAKE: &str = include_str!("../../spec/golden/handshake.hex");
const VALUES: &str = include_str!("../../spec/golden/values.hex");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Value {
    Unit,
    Scalars(bool, i64, u128, char),
    Text(String),
    Maybe(Option<Box<Value>>),
    List(Vec<Value>),
    Map(BTreeMap<u16, Value>),
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Unit),
        any::<(bool, i64, u128, char)>().prop_map(|(a, b, c, d)| Value::Scalars(a, b, c, d)),
        any::<String>().prop_map(Value::Text),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop_oneof![
            proptest::option::of(inner.clone().prop_map(Box::new)).prop_map(Value::Maybe),
            vec(inner.clone(), 0..4).prop_map(Value::List),
            btree_map(any::<u16>(), inner, 0..4).prop_map(Value::Map),
        ]
    })
}

/// Random bytes rarely get past a first check, so this also gives `valid` with a few changed.
fn noise_or_damaged(valid: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let damaged = vec(any::<(Index, u8)>(), 1..4).prop_map(move |changes| {
        let mut bytes = valid.clone();
        changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
        bytes
    });
    prop_oneof![1 => vec(any::<u8>(), 0..200), 4 => damaged]
}

fn golden(file: &str, name: &str) -> Vec<u8> {
    examples(file).remove(name).unwrap()
}

fn envelope(oldest: u16, newest: u16, body: &[u8]) -> Vec<u8> {
    let len = (body.len() as u32).to_le_bytes();
    [&b"RINGPORT"[..], &oldest.to_le_bytes(), &newest.to_le_bytes(), &len, body].concat()
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn a_header_is_refused_for_its_kind_or_length_or_else_survives_a_round_trip(
        len in prop_oneof![0..=65_536u32, 65_535..65_538u32, any::<u32>()],
        kind in prop_oneof![3 => 0..17u8, 1 => any::<u8>()],
        rest: [u8; 11],
    ) {
        let bytes = [&len.to_le_bytes()[..], &[kind], &rest].concat().try_into().unwrap();
        let is_valid = (1..=16).contains(&kind) && len as usize <= MAX_FRAME;
        let expected = if is_valid { Ok(bytes) } else { Err(Code::Protocol) };
        let read = Header::from_bytes(bytes).map_err(|error| error.code());
        prop_assert_eq!(read.map(Header::to_bytes), expected);
    }

    #[test]
    fn a_value_survives_a_round_trip_and_no_part_of_it_passes_for_one(
        value in value(),
        cut: Index,
    ) {
        let bytes = codec::encode(&value).unwrap();
        prop_assert_eq!(codec::decode(&bytes), Ok(value));
        let part = codec::decode::<Value>(&bytes[..cut.index(bytes.len())]);
        prop_assert_eq!(part.unwrap_err().code(), Code::Invalid);
    }

    #[test]
    fn any_bytes_are_invalid_or_the_one_encoding_of_their_value(
        bytes in noise_or_damaged(golden(VALUES, "session")),
    ) {
        match codec::decode::<SessionInfo>(&bytes) {
            Ok(info) => prop_assert_eq!(codec::encode(&info).unwrap(), bytes),
            Err(error) => prop_assert_eq!(error.code(), Code::Invalid),
        }
    }

    #[test]
    fn any_bytes_are_a_hello_or_a_clear_error(
        bytes in noise_or_damaged(golden(HANDSHAKE, "hello-with-everything")),
    ) {
        match handshake::read_hello(&mut &bytes[..]).map_err(|error| error.code()) {
            Ok(hello) => prop_assert!(bytes[16..].starts_with(&codec::encode(&hello).unwrap())),
            Err(code) => {
                prop_assert!(matches!(code, Code::Protocol | Code::Version | Code::ConnectionLost));
            }
        }
    }

    #[test]
    fn no_bytes_give_a_client_terms_that_are_out_of_range(
        bytes in noise_or_damaged(golden(HANDSHAKE, "welcome")),
    ) {
        if let Ok(welcome) = handshake::greet(&mut Peer::saying(&bytes), &Hello::default()) {
            prop_assert_eq!(welcome.terms.check(), Ok(()));
        }
    }

    #[test]
    fn a_hello_from_a_later_release_is_read_to_its_end_and_no_further(
        label: String,
        secret in proptest::option::of("[a-z]{1,40}"),
        admin: bool,
        newest in VERSION..,
        new_fields: Vec<u8>,
        following: Vec<u8>,
    ) {
        let token = secret.map(|secret| Token::new(secret).unwrap());
        let hello = Hello { label, token, admin, extensions: Vec::new() };
        let body = [codec::encode(&hello).unwrap(), new_fields].concat();
        let bytes = [envelope(VERSION, newest, &body), following.clone()].concat();
        let mut stream = &bytes[..];
        prop_assert_eq!(handshake::read_hello(&mut stream), Ok(hello));
        prop_assert_eq!(stream, following);
    }

    #[test]
    fn a_version_mismatch_names_both_versions(
        oldest in VERSION + 1..1000,
        more in 0..3u16,
        body: Vec<u8>,
    ) {
        let bytes = envelope(oldest, oldest + more, &body);
        let theirs = match more {
            0 => format!("version {oldest}"),
            _ => format!("versions {oldest} to {}", oldest + more),
        };
        let at_server = handshake::read_hello(&mut &bytes[..]).unwrap_err();
        let at_client = handshake::greet(&mut Peer::saying(&bytes), &Hello::default()).unwrap_err();
        for (error, peer, us) in [(at_server, "client", "server"), (at_client, "server", "client")] {
            let both = format!("{peer} speaks protocol {theirs} and the {us} version {VERSION}");
            prop_assert_eq!(error.code(), Code::Version);
            prop_assert!(error.message().contains(&both), "{}", error);
        }
    }
}

#[test]
fn a_hello_over_the_limit_is_refused_before_its_body_is_read() {
    let read = |len| {
        let bytes = envelope(VERSION, VERSION, &vec![0; len]);
        let mut stream = &bytes[..];
        (handshake::read_hello(&mut stream).map_err(|error| error.code()), stream.len())
    };
    assert_eq!(read(MAX_HELLO), (Ok(Hello::default()), 0));
    assert_eq!(read(MAX_HELLO + 1), (Err(Code::Protocol), MAX_HELLO + 1));
}
