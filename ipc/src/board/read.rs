//! Reading a board. It is read as a file, so whatever happens to it cannot fault the reader.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use ringport_wire::address;
use ringport_wire::admin::{SessionInfo, Stats};
use ringport_wire::{Code, Error, Result};

use super::{
    FIRST_SESSION_ROW, FORMAT, LINKS, ROW_BYTES, ROW_WORDS, boards, key, now_ms, traffic, word,
};

/// Rows to read at most, whatever the header says: the most sessions that a server can have.
const MAX_ROWS: u64 = 1 << 21;

/// What a board showed. The server does not pause for it, so counts may be a moment apart.
#[derive(Clone, Debug)]
pub struct Status {
    /// The server's process, or that of each member of a shared address, in its own pid namespace.
    pub pids: Vec<u32>,
    /// How long the oldest has been running.
    pub uptime: Duration,
    /// Their totals.
    pub stats: Stats,
    /// Their sessions, each with its server's process, and without their lists of requests.
    pub sessions: Vec<(u32, SessionInfo)>,
}

/// Reads the board of the live server that listens on an entry of `address`. If that shares the
/// address, the boards of the other members are added.
pub fn read(address: &str) -> Result<Status> {
    let wanted: Vec<_> = address::parse(address)?.iter().filter_map(key).collect();
    let live = boards().filter(|(_, _, is_alive)| *is_alive);
    let mut listed: Vec<_> =
        live.filter_map(|(_, file, _)| read_if_listed(&file, &wanted)).collect();
    listed.sort_by_key(|(is_shared, status)| (!is_shared, status.pids.clone()));
    let members = listed.iter().filter(|(is_shared, _)| *is_shared).count();
    listed.into_iter().take(members.max(1)).map(|(_, status)| status).reduce(add).ok_or_else(|| {
        let cause = format!(
            "no server on `{address}` has a status board that this user can read; it must be \
             running on this machine, with its board on"
        );
        Error::new(Code::NotFound, cause)
    })
}

fn add(mut all: Status, Status { pids, uptime, stats, sessions }: Status) -> Status {
    all.pids.extend(pids);
    all.sessions.extend(sessions);
    all.uptime = all.uptime.max(uptime);
    all.stats.count_traffic(stats.traffic);
    let Stats {
        sessions,
        requests_running,
        sessions_opened,
        sessions_refused,
        sessions_dropped,
        ..
    } = &mut all.stats;
    let totals = [sessions, requests_running, sessions_opened, sessions_refused, sessions_dropped];
    let more = [
        stats.sessions,
        stats.requests_running,
        stats.sessions_opened,
        stats.sessions_refused,
        stats.sessions_dropped,
    ];
    totals.into_iter().zip(more).for_each(|(total, more)| *total = total.wrapping_add(more));
    all
}

/// The board, and whether its server is shared.
fn read_if_listed(file: &File, wanted: &[String]) -> Option<(bool, Status)> {
    let head = read_rows(file, 0, FIRST_SESSION_ROW)?;
    let (header, keys) = (head[0], text(head[1..].as_flattened()));
    if header[word::FORMAT] != FORMAT
        || !keys.split('\0').any(|key| wanted.iter().any(|w| w == key))
    {
        return None;
    }
    let count = (header[word::ROWS].min(MAX_ROWS) as usize).saturating_sub(FIRST_SESSION_ROW);
    let mut rows = read_rows(file, FIRST_SESSION_ROW, count)?;
    rows.retain(|row| row[word::ID] != 0);
    rows.sort_by_key(|row| row[word::ID]);

    let (mut stats, now) = (Stats::default(), now_ms());
    stats.traffic = traffic(&header);
    stats.sessions_opened = header[word::OPENED];
    stats.sessions_refused = header[word::REFUSED];
    stats.sessions_dropped = header[word::DROPPED];
    rows.iter().for_each(|row| stats.count_session(row[word::STATE] as u32, traffic(row)));
    let uptime = Duration::from_millis(now.saturating_sub(header[word::STARTED]));
    let pid = header[word::PID] as u32;
    let sessions = rows.iter().map(|row| (pid, session(row, now))).collect();
    Some((header[word::IS_SHARED] != 0, Status { pids: vec![pid], uptime, stats, sessions }))
}

fn read_rows(file: &File, first: usize, count: usize) -> Option<Vec<[u64; ROW_WORDS]>> {
    let mut bytes = vec![0; count * ROW_BYTES];
    file.read_exact_at(&mut bytes, (first * ROW_BYTES) as u64).ok()?;
    let words: Vec<_> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    Some(words.as_chunks().0.to_vec())
}

fn session(row: &[u64; ROW_WORDS], now: u64) -> SessionInfo {
    let link = LINKS[row[word::LINK] as usize % LINKS.len()];
    let mut session =
        SessionInfo::new(row[word::ID], text(&row[word::LABEL]), text(&row[word::PEER]), link);
    session.state = match ((row[word::STATE] >> 32) as u8, row[word::STATE] as u32) {
        (initial @ (b'p' | b'c'), running) => format!("{}{running}", char::from(initial)),
        (b's', _) => "shutdown".into(),
        _ => "idle".into(),
    };
    (session.age_ms, session.traffic) = (now.saturating_sub(row[word::STARTED]), traffic(row));
    session
}

fn text(words: &[u64]) -> String {
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    String::from_utf8_lossy(&bytes).trim_end_matches('\0').to_owned()
}
