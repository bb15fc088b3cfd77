//! What the live view and the snapshot both show: the totals, and the columns of the sessions.

use std::cmp::Ordering;
use std::time::Duration;

use super::readings::{Readings, Row};
use crate::output::table::Align::{self, Left, Right};
use crate::output::units::{age, short_amount, size};

pub(super) struct Column {
    pub(super) heading: &'static str,
    pub(super) align: Align,
    /// Cells on the screen, with room for the mark of the sort order.
    pub(super) width: u16,
    /// A narrow screen leaves out the columns with the highest rank.
    pub(super) rank: u8,
    pub(super) text: fn(&Row) -> String,
    /// The column's default sort order: the largest first, or by the alphabet.
    pub(super) order: fn(&Row, &Row) -> Ordering,
}

const ID: usize = 0;
pub(super) const LABEL: usize = 1;
pub(super) const STATE: usize = 4;
pub(super) const CALL_RATE: usize = 6;

#[rustfmt::skip]
pub(super) static COLUMNS: [Column; 12] = [
    Column { heading: "ID", align: Right, width: 6, rank: 0,
        text: |row| row.session.id.to_string(),
        order: |a, b| a.session.id.cmp(&b.session.id) },
    Column { heading: "LABEL", align: Left, width: 14, rank: 3,
        text: |row| row.session.label.clone(),
        order: |a, b| a.session.label.cmp(&b.session.label) },
    Column { heading: "PEER", align: Left, width: 21, rank: 10,
        text: |row| row.session.peer.clone(),
        order: |a, b| a.session.peer.cmp(&b.session.peer) },
    Column { heading: "LINK", align: Left, width: 5, rank: 7,
        text: |row| row.session.link.to_string(),
        order: |a, b| (a.session.link as u8).cmp(&(b.session.link as u8)) },
    Column { heading: "STATE", align: Left, width: 8, rank: 2,
        text: |row| row.session.state.clone(),
        order: |a, b| busyness(b).cmp(&busyness(a)) },
    Column { heading: "AGE", align: Right, width: 7, rank: 6,
        text: |row| age(Duration::from_millis(row.session.age_ms)),
        order: |a, b| b.session.age_ms.cmp(&a.session.age_ms) },
    Column { heading: "CALLS/S", align: Right, width: 8, rank: 1,
        text: |row| short_amount(row.rate.requests),
        order: |a, b| b.rate.requests.cmp(&a.rate.requests) },
    Column { heading: "IN/S", align: Right, width: 9, rank: 5,
        text: |row| size(row.rate.bytes_in),
        order: |a, b| b.rate.bytes_in.cmp(&a.rate.bytes_in) },
    Column { heading: "OUT/S", align: Right, width: 9, rank: 4,
        text: |row| size(row.rate.bytes_out),
        order: |a, b| b.rate.bytes_out.cmp(&a.rate.bytes_out) },
    Column { heading: "CALLS", align: Right, width: 7, rank: 8,
        text: |row| short_amount(row.session.traffic.requests),
        order: |a, b| b.session.traffic.requests.cmp(&a.session.traffic.requests) },
    Column { heading: "ERRORS", align: Right, width: 7, rank: 9,
        text: |row| short_amount(row.session.traffic.errors),
        order: |a, b| b.session.traffic.errors.cmp(&a.session.traffic.errors) },
    Column { heading: "MEMBER", align: Right, width: 8, rank: 2,
        text: |row| row.member.to_string(),
        order: |a, b| a.member.cmp(&b.member) },
];

/// The columns to show. The last, `MEMBER`, is left out unless there are several members.
pub(super) fn shown(readings: &Readings) -> &'static [Column] {
    &COLUMNS[..COLUMNS.len() - usize::from(readings.pids.len() < 2)]
}

/// The cells that a column takes on the screen. The sessions of a shared server have long ids.
pub(super) fn width(index: usize, readings: &Readings) -> u16 {
    let longest_id =
        readings.rows.iter().map(|row| row.session.id.max(1).ilog10() as u16 + 1).max();
    COLUMNS[index].width.max(longest_id.filter(|_| index == ID).unwrap_or(0))
}

/// The sort key of `STATE`: the running requests, and then whether the session is not idle.
fn busyness(row: &Row) -> (u32, bool) {
    let state = &row.session.state;
    (state.get(1..).and_then(|running| running.parse().ok()).unwrap_or(0), state != "idle")
}

pub(super) fn process(readings: &Readings) -> String {
    let (pids, up) =
        (readings.pids.iter().map(u32::to_string).collect::<Vec<_>>(), age(readings.uptime));
    match &pids[..] {
        [pid] => format!("pid {pid}, up {up}"),
        _ => format!("{} members, the oldest up {up}, pids {}", pids.len(), pids.join(" ")),
    }
}

/// Lines of totals: a name, and figures that each have a value and its meaning.
pub(super) fn totals(readings: &Readings) -> [(&'static str, [(String, &'static str); 4]); 3] {
    let (stats, total, rate) = (readings.stats, readings.stats.traffic, readings.rate());
    let sessions = [
        (stats.sessions.to_string(), "open"),
        (short_amount(stats.sessions_opened), "in all"),
        (short_amount(stats.sessions_refused), "refused"),
        (short_amount(stats.sessions_dropped), "dropped"),
    ];
    let calls = [
        (short_amount(rate.requests), "a second"),
        (short_amount(total.requests), "in all"),
        (short_amount(stats.requests_running), "running"),
        (short_amount(total.errors), "failed"),
    ];
    let bytes = [
        (format!("{}/s", size(rate.bytes_in)), "in"),
        (format!("{}/s", size(rate.bytes_out)), "out"),
        (size(total.bytes_in), "received"),
        (size(total.bytes_out), "sent"),
    ];
    [("sessions", sessions), ("calls", calls), ("bytes", bytes)]
}
