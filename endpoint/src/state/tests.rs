//! Holds both machines to the tables and diagrams in `spec/states.md`.

use std::collections::BTreeSet;
use std::fmt::{Debug, Display};

use ringport_wire::frame::Shutdown::{Forceful, Graceful};

use super::{RequestEvent, RequestState, SessionEvent, SessionState, Transition};

const SPEC: &str = include_str!("../../../spec/states.md");

const SESSION_EVENTS: [(&str, SessionEvent); 7] = [
    ("connect", SessionEvent::Connect),
    ("request", SessionEvent::Request),
    ("response", SessionEvent::Response),
    ("graceful", SessionEvent::Shutdown(Graceful)),
    ("forceful", SessionEvent::Shutdown(Forceful)),
    ("collect", SessionEvent::Collect { unread: false }),
    ("collect unread", SessionEvent::Collect { unread: true }),
];

const REQUEST_EVENTS: [(&str, RequestEvent); 6] = [
    ("start", RequestEvent::Start),
    ("open", RequestEvent::Open),
    ("close", RequestEvent::Close),
    ("complete", RequestEvent::Complete),
    ("answer", RequestEvent::Answer),
    ("cancel", RequestEvent::Cancel),
];

/// Every session state, with `n` requests where there can be several.
fn session_states(n: u32) -> [SessionState; 7] {
    use SessionState::*;
    [Vacant, Idle, Processing(1), Processing(n), Closing(1), Closing(n), Shutdown]
}

fn request_states() -> [RequestState; 8] {
    use RequestState::*;
    [Nil, Processing, Streaming, Closed, Completed, Drained, AnsweredUnread, Finished]
}

/// The lines from `heading` on.
fn section(heading: &str) -> impl Iterator<Item = &'static str> {
    SPEC.lines().skip_while(move |line| *line != heading)
}

/// The cells of the first table under `heading`, row by row.
fn written_table(heading: &str) -> Vec<Vec<String>> {
    let rows = section(heading).skip_while(|line| !line.starts_with('|'));
    rows.take_while(|line| line.starts_with('|'))
        .filter(|row| !row.starts_with("|---"))
        .map(|row| row.trim_matches('|').split('|').map(|cell| cell.trim().into()).collect())
        .collect()
}

/// The same table, as the machine `on` fills it in.
fn actual_table<State: Copy + Display, Event: Copy, Effect: Debug + 'static>(
    states: &[State],
    events: &[(&str, Event)],
    on: fn(State, Event) -> Transition<State, Effect>,
) -> Vec<Vec<String>> {
    let cell = |state, event| match on(state, event) {
        Some((next, effects)) => {
            effects.iter().fold(format!("`{next}`"), |cell, effect| format!("{cell} {effect:?}"))
        }
        None => "-".into(),
    };
    let head = [""].into_iter().chain(events.iter().map(|(name, _)| *name)).map(String::from);
    let rows = states.iter().map(|&state| {
        let cells = events.iter().map(|&(_, event)| cell(state, event));
        [format!("`{state}`")].into_iter().chain(cells).collect()
    });
    [head.collect()].into_iter().chain(rows).collect()
}

fn assert_same(written: &[Vec<String>], actual: &[Vec<String>]) {
    assert_eq!(written.len(), actual.len(), "the number of rows");
    for (written, actual) in written.iter().zip(actual) {
        assert_eq!(written, actual, "the specification is on the left");
    }
}

/// Each arrow of the first diagram under `heading`, once for each of its events.
fn drawn_arrows(heading: &str) -> BTreeSet<String> {
    let lines = section(heading).take_while(|line| *line != "```");
    let arrows = lines.filter(|line| line.contains("-->")).filter_map(|line| line.split_once(": "));
    arrows
        .flat_map(|(arrow, events)| {
            events.split(", ").map(move |event| format!("{}: {event}", arrow.trim()))
        })
        .collect()
}

/// An arrow for each event that changes the state.
fn actual_arrows<State: Copy + PartialEq, Event: Copy, Effect: 'static>(
    states: &[State],
    events: &[(&str, Event)],
    on: fn(State, Event) -> Transition<State, Effect>,
    name: fn(State) -> String,
) -> BTreeSet<String> {
    let pairs = states.iter().flat_map(|&state| events.iter().map(move |&event| (state, event)));
    pairs
        .filter_map(|(state, (label, event))| {
            let (next, _) = on(state, event).filter(|(next, _)| *next != state)?;
            Some(format!("{} --> {}: {label}", name(state), name(next)))
        })
        .collect()
}

#[test]
fn every_session_state_and_event_does_what_the_table_says() {
    for n in [2, 3, 1 << 16] {
        let mut written = written_table("### Session table");
        for cell in written.iter_mut().flatten() {
            for (suffix, count) in [("n+1`", n + 1), ("n-1`", n - 1), ("n`", n)] {
                for letter in ["`p", "`c"] {
                    *cell = cell.replace(&[letter, suffix].concat(), &format!("{letter}{count}`"));
                }
            }
        }
        assert_same(&written, &actual_table(&session_states(n), &SESSION_EVENTS, SessionState::on));
    }
}

#[test]
fn every_request_state_and_event_does_what_the_table_says() {
    let actual = actual_table(&request_states(), &REQUEST_EVENTS, RequestState::on);
    assert_same(&written_table("### Request table"), &actual);
}

#[test]
fn the_session_diagram_shows_every_change_of_state() {
    let name = |state| match state {
        SessionState::Processing(2..) => "pn".into(),
        SessionState::Closing(2..) => "cn".into(),
        other => other.to_string(),
    };
    let states = [session_states(2), session_states(3)].concat();
    let actual = actual_arrows(&states, &SESSION_EVENTS, SessionState::on, name);
    assert_eq!(drawn_arrows("## Sessions"), actual);
}

#[test]
fn the_request_diagram_shows_every_change_of_state() {
    let name = |state: RequestState| state.to_string();
    let actual = actual_arrows(&request_states(), &REQUEST_EVENTS, RequestState::on, name);
    assert_eq!(drawn_arrows("## Requests"), actual);
}
