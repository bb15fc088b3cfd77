//! Rates, from one reading of a board to the next. No I/O and no clock.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use ringport_ipc::board::Status;
use ringport_wire::admin::{SessionInfo, Stats, Traffic};

/// Readings whose rates are kept: more than a graph is wide.
const HISTORY: usize = 512;

/// What is known of one run of a server, or of one set of members.
pub(super) struct Readings {
    pub(super) pids: Vec<u32>,
    pub(super) uptime: Duration,
    pub(super) stats: Stats,
    pub(super) rows: Vec<Row>,
    /// The whole server's traffic a second, newest first.
    pub(super) rates: VecDeque<Traffic>,
    /// Whether the board has gone. The other fields then hold its last reading.
    pub(super) is_gone: bool,
    read_at: Instant,
}

pub(super) struct Row {
    pub(super) session: SessionInfo,
    /// The process of its server.
    pub(super) member: u32,
    /// Its traffic a second.
    pub(super) rate: Traffic,
}

impl Readings {
    pub(super) fn new(status: Status, read_at: Instant) -> Self {
        let Status { pids, uptime, stats, sessions } = status;
        let rows = sessions.into_iter().map(|(member, session)| Row {
            session,
            member,
            rate: Traffic::default(),
        });
        let (rows, rates) = (rows.collect(), VecDeque::new());
        Self { pids, uptime, stats, rows, rates, is_gone: false, read_at }
    }

    pub(super) fn update(&mut self, status: Status, now: Instant) {
        // In a container, every run of a server may have the same pid.
        if self.is_gone || status.pids != self.pids || status.uptime < self.uptime {
            return *self = Self::new(status, now);
        }
        let seconds = (now - self.read_at).as_secs_f64();
        let rate = |new, old| {
            combine(new, old, |new, old| (new.saturating_sub(old) as f64 / seconds).round() as u64)
        };
        // A session that ends during a reading is in neither its row nor the totals. Taking the
        // dip as true would show all its traffic as a burst in the next reading.
        let traffic = combine(status.stats.traffic, self.stats.traffic, u64::max);
        self.rates.truncate(HISTORY - 1);
        self.rates.push_front(rate(traffic, self.stats.traffic));

        let before: HashMap<_, _> =
            self.rows.iter().map(|row| (row.session.id, row.session.traffic)).collect();
        let row = |(member, session): (u32, SessionInfo)| {
            let old = before.get(&session.id).copied().unwrap_or_default();
            Row { rate: rate(session.traffic, old), session, member }
        };
        self.rows = status.sessions.into_iter().map(row).collect();
        (self.uptime, self.stats, self.read_at) = (status.uptime, status.stats, now);
        self.stats.traffic = traffic;
    }

    /// The whole server's latest traffic a second.
    pub(super) fn rate(&self) -> Traffic {
        self.rates.front().copied().unwrap_or_default()
    }
}

fn combine(mut a: Traffic, b: Traffic, with: impl Fn(u64, u64) -> u64) -> Traffic {
    (a.requests, a.errors) = (with(a.requests, b.requests), with(a.errors, b.errors));
    (a.bytes_in, a.bytes_out) = (with(a.bytes_in, b.bytes_in), with(a.bytes_out, b.bytes_out));
    a
}

#[cfg(test)]
pub(super) mod tests {
    use ringport_wire::link::LinkKind;

    use super::*;

    /// A board whose sessions have these ids and counts of requests.
    pub(in crate::top) fn status(uptime: u64, sessions: &[(u64, u64)]) -> Status {
        let mut stats = Stats::default();
        let session = |&(id, requests): &(u64, u64)| {
            let label = format!("日本\x1b{id}");
            let mut session = SessionInfo::new(id, label, "peer".into(), LinkKind::Tcp);
            session.traffic.requests = requests;
            stats.count_session(0, session.traffic);
            (1, session)
        };
        let sessions = sessions.iter().map(session).collect();
        Status { pids: vec![1], uptime: Duration::from_secs(uptime), stats, sessions }
    }

    /// The rates of requests, in all and by session, after readings two seconds apart.
    fn rates(statuses: &[Status]) -> (u64, Vec<u64>) {
        let start = Instant::now();
        let mut readings = Readings::new(statuses[0].clone(), start);
        for (turn, status) in (1..).zip(&statuses[1..]) {
            readings.update(status.clone(), start + Duration::from_secs(2 * turn));
        }
        (readings.rate().requests, readings.rows.iter().map(|row| row.rate.requests).collect())
    }

    #[test]
    fn a_rate_is_the_growth_a_second_of_old_and_new_sessions() {
        let readings = [status(5, &[(1, 100)]), status(7, &[(1, 120), (2, 8)])];
        assert_eq!(rates(&readings), (14, vec![10, 4]));
    }

    #[test]
    fn a_dip_in_the_totals_is_not_followed_by_a_burst() {
        let readings = [status(5, &[(1, 1000)]), status(7, &[]), status(9, &[(2, 1002)])];
        assert_eq!(rates(&readings).0, 1);
    }

    #[test]
    fn a_restart_with_the_same_pid_starts_afresh() {
        let readings = [status(50, &[(1, 1000)]), status(1, &[(1, 4)]), status(3, &[(1, 10)])];
        assert_eq!(rates(&readings), (3, vec![3]));
    }
}
