use super::*;

/// A plan, and a clock that only the test moves.
struct Rig(Plan, Instant);

const fn entry(entry: usize) -> Target {
    Target { entry, member: None }
}

impl Rig {
    fn new(address: &str, balances: bool) -> Self {
        Self(Plan::new(&ringport_wire::address::parse(address).unwrap(), balances), Instant::now())
    }

    fn dials(&mut self) -> Vec<Target> {
        self.0.start_dials(self.1, false).0
    }

    /// Goes to the time that the plan asks for, and returns the milliseconds until then.
    fn rest(&mut self, is_awaited: bool) -> u128 {
        let (dials, next) = self.0.start_dials(self.1, is_awaited);
        assert_eq!(dials, []);
        let before = std::mem::replace(&mut self.1, next.unwrap());
        (self.1 - before).as_millis()
    }

    fn fail(&mut self, target: Target, code: Code) {
        assert!(self.dials().contains(&target), "{target:?} is not dialled");
        self.0.failed(target, Error::new(code, "no"), self.1);
    }

    fn reach(&mut self, target: Target, id: u64, roster: &[u64]) -> Option<PlannedSession> {
        self.0.connected(target, Some(Member { id, pid: 0, roster: roster.into() }), self.1)
    }

    fn is_at_rest(&mut self) -> bool {
        self.0.start_dials(self.1, true) == (Vec::new(), None)
    }
}

#[test]
fn a_fallback_is_left_for_a_socket_that_was_bound_just_too_late() {
    let mut rig = Rig::new("db,tcp://127.0.0.1:1", false);
    rig.fail(entry(0), Code::Unreachable);
    assert_eq!(rig.dials(), [entry(1)]);
    rig.reach(entry(1), 7, &[]).unwrap();
    rig.rest(false);
    assert_eq!(rig.dials(), [entry(0)]);
    let local = rig.reach(entry(0), 7, &[]).unwrap();
    assert_eq!(rig.0.planned_sessions(), [local]);
    assert!(rig.is_at_rest());
}

#[test]
fn a_client_on_a_fallback_tries_the_socket_only_once_more() {
    let mut rig = Rig::new("db,tcp://127.0.0.1:1", false);
    rig.fail(entry(0), Code::Unreachable);
    rig.dials();
    rig.reach(entry(1), 7, &[]).unwrap();
    rig.rest(false);
    rig.fail(entry(0), Code::Unreachable);
    assert!(rig.is_at_rest());
    assert_eq!(rig.0.reports, []);
}

#[test]
fn a_silent_host_holds_up_no_other_entry() {
    let mut rig = Rig::new("db,tcp://192.0.2.1:1", false);
    rig.fail(entry(0), Code::Unreachable);
    assert_eq!(rig.dials(), [entry(1)]);
    assert_eq!(rig.rest(false), 25);
    assert_eq!(rig.dials(), [entry(0)]);

    let mut rig = Rig::new("tcp://192.0.2.1:1,db", false);
    rig.fail(entry(0), Code::TimedOut);
    rig.fail(entry(1), Code::Unreachable);
    rig.rest(false);
    assert_eq!(rig.dials(), [entry(0), entry(1)]);
}

#[test]
fn a_server_that_is_leaving_is_no_outage_and_no_reason_to_fall_back() {
    let mut rig = Rig::new("db,tcp://127.0.0.1:1", false);
    rig.fail(entry(0), Code::SessionClosed);
    assert_eq!(rig.rest(false), 1);
    assert_eq!(rig.dials(), [entry(0)]);
    assert_eq!(rig.0.reports, []);
}

#[test]
fn another_machine_is_tried_slowly_in_a_long_outage_unless_a_call_waits() {
    for (address, expected) in [("tcp://db.example:1", 1000), ("tcp://localhost:1", 25), ("db", 25)]
    {
        let mut rig = Rig::new(address, false);
        rig.fail(entry(0), Code::Unreachable);
        rig.1 += Duration::from_secs(11);
        rig.fail(entry(0), Code::Unreachable);
        assert_eq!(rig.0.start_dials(rig.1, true).1, Some(rig.1 + Duration::from_millis(25)));
        assert_eq!(rig.rest(false), expected, "{address}");
        assert_eq!(rig.0.reports.len(), 1);
    }
}

#[test]
fn a_refusal_is_final_the_second_time_and_not_if_a_better_entry_has_served() {
    let refuse = |rig: &mut Rig| {
        rig.fail(entry(0), Code::Unreachable);
        rig.fail(entry(1), Code::Denied);
        rig.rest(true);
        rig.0.is_refused()
    };
    let mut rig = Rig::new("db,tcp://127.0.0.1:1", false);
    assert_eq!([refuse(&mut rig), refuse(&mut rig)], [false, true]);

    rig.dials();
    let planned = rig.reach(entry(0), 7, &[]).unwrap();
    rig.0.session_ended(planned, EndReason::Drained);
    rig.rest(true);
    assert_eq!([refuse(&mut rig), refuse(&mut rig)], [false, false]);
}

#[test]
fn one_server_behind_two_entries_gets_one_session_by_the_first() {
    let mut rig = Rig::new("db,tcp://127.0.0.1:1", true);
    assert_eq!(rig.dials(), [entry(0), entry(1)]);
    rig.reach(entry(1), 7, &[]).unwrap();
    let local = rig.reach(entry(0), 7, &[]).unwrap();
    assert_eq!(rig.0.planned_sessions(), [local]);
    assert!(rig.is_at_rest() && rig.0.is_settled());
}

#[test]
fn members_of_a_socket_are_dialled_one_by_one_and_a_dead_one_is_forgotten() {
    let mut rig = Rig::new("db", true);
    rig.dials();
    rig.reach(entry(0), 1, &[1, 2, 3]).unwrap();
    let [second, third] = [2, 3].map(|id| Target { entry: 0, member: Some(id) });
    assert_eq!(rig.dials(), [second, third]);
    rig.reach(second, 2, &[1, 2, 3]).unwrap();
    rig.0.failed(third, Error::new(Code::Unreachable, "no"), rig.1);
    assert!(rig.is_at_rest());
    assert_eq!(rig.0.planned_sessions().len(), 2);
}

#[test]
fn a_port_that_never_gives_a_member_is_not_hammered() {
    let mut rig = Rig::new("tcp://127.0.0.1:1", true);
    let mut dials = 0;
    while rig.dials() == [entry(0)] {
        rig.reach(entry(0), 1, &[1, 2]);
        dials += 1;
    }
    assert_eq!((dials, rig.rest(true)), (2 + 2 * TRIES_PER_MEMBER, 10_000));
}
