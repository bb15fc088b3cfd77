//! The rules, in worked examples. The first six are those by which websocket-extensions explains
//! its design.

use ringport::pipeline::Direction::{Incoming, Outgoing};

use super::by_hand::Step::{self, *};
use super::by_hand::{ByHand, Plan, normalize};

/// Checks that each step causes exactly its events.
#[track_caller]
fn expect(pipeline: &mut ByHand, script: &[(Step, &[&str])]) {
    for (step, events) in script {
        let events = events.iter().map(ToString::to_string).collect();
        assert_eq!(normalize(pipeline.play(*step)), normalize(events), "after {step:?}");
    }
}

#[test]
fn outgoing_messages_pass_a_b_c_and_incoming_ones_c_b_a() {
    let plan = Plan { is_instant: vec![true; 3], capacity: 1, is_eager: true };
    let mut pipeline = ByHand::new(&plan);
    let outgoing = ["A outgoing: 1", "B outgoing: 1A", "C outgoing: 1AB", "outgoing: 1ABC"];
    assert_eq!(pipeline.play(Send(Outgoing, 1)), outgoing);
    let incoming = ["C incoming: 2", "B incoming: 2C", "A incoming: 2CB", "incoming: 2CBA"];
    assert_eq!(pipeline.play(Send(Incoming, 2)), incoming);
}

#[test]
fn a_small_message_that_is_finished_first_stays_behind_a_large_one() {
    let plan = Plan { is_instant: vec![false], capacity: 2, is_eager: true };
    let script: &[(_, &[_])] = &[
        (Send(Outgoing, 1), &["A outgoing: 1"]),
        (Send(Outgoing, 2), &["A outgoing: 2"]),
        (Finish('A', Outgoing, 2), &[]),
        (Finish('A', Outgoing, 1), &["outgoing: 1A", "outgoing: 2A"]),
    ];
    expect(&mut ByHand::new(&plan), script);
}

/// Leaves 1 in B and 2 in A.
const TWO_MESSAGES: &[(Step, &[&str])] = &[
    (Send(Outgoing, 1), &["A outgoing: 1"]),
    (Send(Outgoing, 2), &["A outgoing: 2"]),
    (Finish('A', Outgoing, 1), &["B outgoing: 1A"]),
];

#[test]
fn a_slow_stage_is_handed_a_second_message_while_it_has_the_first() {
    let rest: &[(_, &[_])] = &[
        (Finish('B', Outgoing, 1), &["C outgoing: 1AB"]),
        (Finish('A', Outgoing, 2), &["B outgoing: 2A"]),
        (Finish('B', Outgoing, 2), &["C outgoing: 2AB"]),
        (Finish('C', Outgoing, 2), &[]),
        (Finish('C', Outgoing, 1), &["outgoing: 1ABC", "outgoing: 2ABC"]),
        (Close, &["A closed", "B closed", "C closed", "drained"]),
    ];
    expect(&mut ByHand::three(), &[TWO_MESSAGES, rest].concat());
}

#[test]
fn a_stage_closes_once_nothing_can_reach_it_and_no_sooner() {
    let rest: &[(_, &[_])] = &[
        (Close, &[]),
        (Send(Outgoing, 3), &["refused 3: STREAM_CLOSED"]),
        (Send(Incoming, 4), &["refused 4: STREAM_CLOSED"]),
        (Finish('A', Outgoing, 2), &["A closed", "B outgoing: 2A"]),
        (Finish('B', Outgoing, 1), &["C outgoing: 1AB"]),
        (Finish('C', Outgoing, 1), &["outgoing: 1ABC"]),
        (Finish('B', Outgoing, 2), &["B closed", "C outgoing: 2AB"]),
        (Finish('C', Outgoing, 2), &["C closed", "outgoing: 2ABC", "drained"]),
    ];
    expect(&mut ByHand::three(), &[TWO_MESSAGES, rest].concat());
}

/// Goes on to leave 1 in C and 3 in A, with 2 failed in B.
const AN_ERROR: &[(Step, &[&str])] = &[
    (Send(Outgoing, 3), &["A outgoing: 3"]),
    (Finish('B', Outgoing, 1), &["C outgoing: 1AB"]),
    (Finish('A', Outgoing, 2), &["B outgoing: 2A"]),
    (Fail('B', Outgoing, 2), &[]),
];
const THE_ERROR: &str = "outgoing: stage `B` failed on an outgoing message: 2";

#[test]
fn an_error_comes_out_behind_earlier_messages_and_drops_later_ones() {
    let rest: &[(_, &[_])] = &[
        (Finish('A', Outgoing, 3), &[]),
        (Close, &["A closed", "B closed"]),
        (Finish('C', Outgoing, 1), &["C closed", "outgoing: 1ABC", THE_ERROR, "drained"]),
    ];
    expect(&mut ByHand::three(), &[TWO_MESSAGES, AN_ERROR, rest].concat());
}

#[test]
fn an_error_stops_only_its_own_direction() {
    let rest: &[(_, &[_])] = &[
        (Send(Outgoing, 4), &["refused 4: STREAM_CLOSED"]),
        (Send(Incoming, 5), &["C incoming: 5"]),
        (Finish('C', Incoming, 5), &["B incoming: 5C"]),
        (Finish('B', Incoming, 5), &["A incoming: 5CB"]),
        (Finish('A', Incoming, 5), &["incoming: 5CBA"]),
    ];
    expect(&mut ByHand::three(), &[TWO_MESSAGES, AN_ERROR, rest].concat());
}

#[test]
fn a_stage_stays_open_while_it_works_on_a_message_that_has_been_dropped() {
    let rest: &[(_, &[_])] = &[
        (Close, &["B closed"]),
        (Finish('C', Outgoing, 1), &["C closed", "outgoing: 1ABC", THE_ERROR]),
        (Finish('A', Outgoing, 3), &["A closed", "drained"]),
    ];
    expect(&mut ByHand::three(), &[TWO_MESSAGES, AN_ERROR, rest].concat());
}

#[test]
fn a_message_takes_room_until_it_is_received() {
    let plan = Plan { is_instant: vec![true], capacity: 1, is_eager: false };
    let script: &[(_, &[_])] = &[
        (Send(Outgoing, 1), &["A outgoing: 1"]),
        (Send(Outgoing, 2), &["refused 2: WOULD_BLOCK"]),
        (Receive(Outgoing), &["outgoing: 1A"]),
        (Send(Outgoing, 2), &["A outgoing: 2"]),
        (Close, &["A closed"]),
        (Receive(Outgoing), &["outgoing: 2A", "drained"]),
    ];
    expect(&mut ByHand::new(&plan), script);
}
