//! Typed calls in JSON.

use ringport::{Code, LinkKind, typed_json};
use serde::{Deserialize, Serialize};

use crate::support::*;

on_both_links!(fields_go_by_their_names, a_body_that_does_not_fit_is_invalid_and_says_where);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Span {
    from: u64,
    to: u64,
}

fn widening(link: LinkKind) -> Host {
    let widen = typed_json(|span: Span| Ok(Span { to: span.to + 1, ..span }));
    serve(link, services().service("widen", widen))
}

fn fields_go_by_their_names(link: LinkKind) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Swapped {
        to: u64,
        from: u64,
    }
    let server = widening(link);
    let (client, span) = (connect(server.address()), Swapped { to: u64::MAX - 1, from: 1 });
    assert_eq!(client.call_json("widen", &span), Ok(Swapped { to: u64::MAX, from: 1 }));
    assert_eq!(
        block_on(client.request("widen").call_json_async(&span)),
        Ok(Span { from: 1, to: u64::MAX })
    );
    assert_eq!(client.call("widen", r#"{"to": 2, "from": 1}"#).unwrap(), r#"{"from":1,"to":3}"#);
}

fn a_body_that_does_not_fit_is_invalid_and_says_where(link: LinkKind) {
    let server = widening(link);
    let client = connect(server.address());
    assert_fails(client.call("widen", r#"{"from": 1}"#), Code::Invalid, "missing field `to`");
    assert_fails(client.call("widen", "[".repeat(1 << 20)), Code::Invalid, "Span");
    let span = Span { from: 1, to: 2 };
    assert_fails(client.call_json::<String>("widen", &span), Code::Invalid, "expected a string");
}
