//! `ringport sessions`: who is connected, and what they are doing.

use std::time::Duration;

use ringport_wire::admin::{RequestInfo, SessionInfo};

use crate::connect::Connection;
use crate::failure::Outcome;
use crate::output::table::{Align, Table};
use crate::output::{self, units};

/// Kinds of request that a row names. The JSON has every request.
const MAX_KINDS: usize = 4;

const NOTES: &str = "\
This needs an admin: the server's own user over shared memory, or the admin token as the token.

A session is idle, pN (N requests running), cN (the same, and closing) or shutdown.

For a shared address it lists every member's sessions, with the pid of each member.";

#[derive(Debug, clap::Args)]
#[command(after_help = NOTES)]
pub(crate) struct Options {
    /// Where the server is, such as db or tcp://127.0.0.1:7400
    address: String,

    /// Print a JSON array instead of a table
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    connection: Connection,
}

/// A session, and the process of its server if that is one of several members.
#[derive(serde::Serialize)]
struct ListedSession {
    #[serde(flatten)]
    session: SessionInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "member_pid")]
    member: Option<u32>,
}

pub(crate) fn run(options: &Options) -> Outcome {
    let (mut listed, mut is_shared) = (Vec::new(), false);
    for (member, admin) in options.connection.connect_admins("sessions", &options.address)? {
        is_shared |= member.is_some();
        match admin.sessions() {
            Ok(sessions) => {
                listed.extend(sessions.into_iter().map(|session| ListedSession { session, member }))
            }
            Err(_) if member.is_some() && !admin.is_connected() => {}
            Err(error) => return Err(error.into()),
        }
    }
    if options.json { output::json(&listed) } else { output::line(table(&listed, is_shared)) }
}

fn table(listed: &[ListedSession], is_shared: bool) -> Table {
    let mut table = Table::new(is_shared.then_some(("MEMBER", Align::Right)).into_iter().chain([
        ("ID", Align::Right),
        ("LABEL", Align::Left),
        ("PEER", Align::Left),
        ("LINK", Align::Left),
        ("STATE", Align::Left),
        ("AGE", Align::Right),
        ("REQUESTS", Align::Right),
        ("ERRORS", Align::Right),
        ("IN", Align::Right),
        ("OUT", Align::Right),
        ("RUNNING", Align::Left),
    ]));
    for ListedSession { session, member } in listed {
        table.row(member.iter().map(u32::to_string).chain([
            session.id.to_string(),
            session.label.clone(),
            session.peer.clone(),
            session.link.to_string(),
            session.state.clone(),
            units::age(Duration::from_millis(session.age_ms)),
            session.traffic.requests.to_string(),
            session.traffic.errors.to_string(),
            units::size(session.traffic.bytes_in),
            units::size(session.traffic.bytes_out),
            running(&session.requests),
        ]));
    }
    table
}

/// Such as `count (sco), 3 x sleep (processing)`.
fn running(requests: &[RequestInfo]) -> String {
    let describe = |RequestInfo { service, state, cancelled, .. }: &RequestInfo| {
        format!("{service} ({state}{})", if *cancelled { ", cancelled" } else { "" })
    };
    let mut all: Vec<_> = requests.iter().map(describe).collect();
    all.sort_unstable();
    let mut kinds = all.chunk_by(|a, b| a == b);
    let name = |same: &[String]| match same {
        [one] => one.clone(),
        _ => format!("{} x {}", same.len(), same[0]),
    };
    let mut parts: Vec<_> = kinds.by_ref().take(MAX_KINDS).map(name).collect();
    match kinds.flatten().count() {
        0 if parts.is_empty() => return "-".into(),
        0 => {}
        rest => parts.push(format!("{rest} more")),
    }
    parts.join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_requests_are_counted_and_a_long_list_is_cut() {
        let requests = |services: &str| -> Vec<_> {
            services
                .chars()
                .map(|s| RequestInfo::new(0, s.into(), "sco".into(), s == 'b'))
                .collect()
        };
        assert_eq!(running(&[]), "-");
        assert_eq!(running(&requests("aba")), "2 x a (sco), b (sco, cancelled)");
        assert!(running(&requests("abcdeef")).ends_with("d (sco), 3 more"));
    }
}
