//! Which waiting job runs next, within the limits on handlers. This is only bookkeeping, and
//! starts no thread.

use std::collections::{BTreeMap, VecDeque};

use ringport_wire::limits::Limits;

/// A session may run its own limit of jobs while the server is under its limit, and can always
/// run one job. When the server's limit is what holds sessions back, they take turns.
#[derive(Debug)]
pub(super) struct Turns<Job> {
    max_handlers: usize,
    session_handlers: usize,
    running: usize,
    /// By session id, for the sessions that have a job running.
    sessions: BTreeMap<u64, SessionJobs<Job>>,
    /// The sessions that have a job waiting, next in turn first.
    waiting_sessions: VecDeque<u64>,
}

#[derive(Debug)]
struct SessionJobs<Job> {
    running: usize,
    waiting: VecDeque<Job>,
    /// Reviews that have found a job waiting, since one of the running ones last returned.
    stalled_reviews: u32,
}

impl<Job> SessionJobs<Job> {
    fn new() -> Self {
        Self { running: 0, waiting: VecDeque::new(), stalled_reviews: 0 }
    }
}

impl<Job> Turns<Job> {
    pub(super) fn new(&Limits { max_handlers, session_handlers, .. }: &Limits) -> Self {
        Self {
            max_handlers,
            session_handlers,
            running: 0,
            sessions: BTreeMap::new(),
            waiting_sessions: VecDeque::new(),
        }
    }

    /// Gives `job` back if it may start now, and keeps it otherwise.
    pub(super) fn submit(&mut self, session: u64, job: Job) -> Option<Job> {
        if self.try_start(session) {
            return Some(job);
        }
        let jobs = self.sessions.entry(session).or_insert_with(SessionJobs::new);
        if jobs.waiting.is_empty() {
            self.waiting_sessions.push_back(session);
            jobs.stalled_reviews = 0;
        }
        jobs.waiting.push_back(job);
        None
    }

    /// Counts a job of `session` as running if it may start now, and returns whether it may.
    pub(super) fn try_start(&mut self, session: u64) -> bool {
        let has_room = |jobs: &SessionJobs<Job>| {
            jobs.running < self.session_handlers
                && self.running < self.max_handlers
                && jobs.waiting.is_empty()
        };
        let may_start = self.sessions.get(&session).is_none_or(has_room);
        if may_start {
            self.count(session);
        }
        may_start
    }

    /// Counts a job of `session` as running.
    pub(super) fn count(&mut self, session: u64) {
        self.sessions.entry(session).or_insert_with(SessionJobs::new).running += 1;
        self.running += 1;
    }

    /// One of `session`'s jobs has returned. Gives the job that takes its place.
    pub(super) fn finish(&mut self, session: u64) -> Option<Job> {
        let jobs = self.sessions.get_mut(&session)?;
        jobs.running -= 1;
        jobs.stalled_reviews = 0;
        self.running -= 1;
        let next = match (jobs.running, jobs.waiting.len()) {
            (0, 1..) => Some(session),
            (0, 0) => {
                self.sessions.remove(&session);
                self.next_with_room()
            }
            _ => self.next_with_room(),
        };
        self.start(next?)
    }

    /// Takes back the waiting job of `session` that `is_wanted` picks.
    pub(super) fn withdraw(
        &mut self,
        session: u64,
        is_wanted: impl Fn(&Job) -> bool,
    ) -> Option<Job> {
        let waiting = &mut self.sessions.get_mut(&session)?.waiting;
        let job = waiting.remove(waiting.iter().position(is_wanted)?);
        if waiting.is_empty() {
            self.waiting_sessions.retain(|&other| other != session);
        }
        job
    }

    /// Takes back every waiting job of `session` that `is_wanted` picks.
    pub(super) fn withdraw_all(
        &mut self,
        session: u64,
        is_wanted: impl Fn(&Job) -> bool,
    ) -> VecDeque<Job> {
        let Some(jobs) = self.sessions.get_mut(&session) else { return VecDeque::new() };
        let picked;
        (picked, jobs.waiting) = jobs.waiting.drain(..).partition(is_wanted);
        if jobs.waiting.is_empty() {
            self.waiting_sessions.retain(|&other| other != session);
        }
        picked
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting_sessions.is_empty()
    }

    /// For each session with a job waiting: what `describe` makes of that job, and how many reviews
    /// in a row have found none of the session's jobs returned.
    pub(super) fn review<T>(&mut self, describe: impl Fn(&Job) -> T) -> Vec<(T, u32)> {
        let stall = |jobs: &mut SessionJobs<Job>| {
            let described = describe(jobs.waiting.front()?);
            jobs.stalled_reviews = jobs.stalled_reviews.saturating_add(1);
            Some((described, jobs.stalled_reviews))
        };
        self.sessions.values_mut().filter_map(stall).collect()
    }

    fn next_with_room(&self) -> Option<u64> {
        let has_room = |session: &u64| self.sessions[session].running < self.session_handlers;
        (self.running < self.max_handlers)
            .then(|| self.waiting_sessions.iter().copied().find(has_room))?
    }

    fn start(&mut self, session: u64) -> Option<Job> {
        let jobs = self.sessions.get_mut(&session)?;
        let job = jobs.waiting.pop_front()?;
        jobs.running += 1;
        self.running += 1;
        self.waiting_sessions.retain(|&other| other != session);
        if !jobs.waiting.is_empty() {
            self.waiting_sessions.push_back(session);
        }
        Some(job)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(max_handlers: usize, session_handlers: usize) -> Turns<&'static str> {
        let mut limits = Limits::default();
        (limits.max_handlers, limits.session_handlers) = (max_handlers, session_handlers);
        Turns::new(&limits)
    }

    #[test]
    fn a_place_that_one_session_frees_goes_to_another_that_waits() {
        let mut turns = turns(2, 8);
        assert_eq!([turns.submit(1, "a1"), turns.submit(2, "b1")], [Some("a1"), Some("b1")]);
        assert_eq!(turns.submit(1, "a2"), None);
        assert_eq!(turns.finish(2), Some("a2"));
    }

    #[test]
    fn a_session_always_runs_one_and_never_more_than_its_limit() {
        let mut turns = turns(2, 2);
        assert_eq!(
            ["a1", "a2", "a3"].map(|job| turns.submit(1, job)),
            [Some("a1"), Some("a2"), None]
        );
        assert_eq!(["b1", "b2"].map(|job| turns.submit(2, job)), [Some("b1"), None]);
        assert_eq!([turns.finish(2), turns.finish(2)], [Some("b2"), None]);
        assert_eq!([turns.finish(1), turns.finish(1), turns.finish(1)], [Some("a3"), None, None]);
        assert!(
            turns.sessions.is_empty() && turns.waiting_sessions.is_empty() && turns.running == 0
        );
    }

    #[test]
    fn sessions_take_turns_and_a_withdrawn_job_loses_its_own() {
        let mut turns = turns(3, 8);
        for (session, job) in
            [(1, "a1"), (1, "a2"), (2, "b1"), (1, "a3"), (1, "a4"), (2, "b2"), (2, "b3")]
        {
            turns.submit(session, job);
        }
        assert_eq!(turns.withdraw(2, |&job| job == "b2"), Some("b2"));
        assert_eq!(
            [turns.finish(1), turns.finish(1), turns.finish(2)],
            [Some("a3"), Some("b3"), Some("a4")]
        );
    }
}
