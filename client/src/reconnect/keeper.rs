//! The keeper: the thread of a client that reconnects. It starts dials, and notices when a session
//! ends or gets a notice, even while no call is made.
//!
//! A hang-up wakes it at once. A notice shows only as bytes on the socket, just as the wake-up for
//! any answer does. So when bytes arrive it reads the links, and then ignores further bytes for a
//! quiet period. With no traffic it sleeps.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Wake;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use ringport_common::sync::lock;
use ringport_common::text::printable;
use ringport_ipc::host::{ReservedStdio, ThreadSettings};
use ringport_ipc::socket::HANG_UP;
use ringport_ipc::spawn_background;
use ringport_ipc::wait::poll;
use ringport_wire::{Deadline, Error, Result};

use super::Sessions;
use super::plan::{Report, Target};
use super::sessions::KeeperActions;
use crate::session::Session;

/// How long bytes on the sockets are ignored after the keeper has read the links.
const QUIET_PERIOD: Duration = Duration::from_millis(100);
/// How long a caller who is reading a link gets to find that it has ended.
const TIME_TO_END: Duration = Duration::from_millis(10);

struct Keeper {
    sessions: Arc<Sessions>,
    /// Readable when new bytes have come on the socket of a watched session.
    arrivals: Epoll,
    watched: Vec<Arc<Session>>,
    /// When the quiet period ends. The links are read once more then, since at its start a caller
    /// may have held a link's reader, and need not have read as far as the notice.
    quiet_until: Option<Instant>,
}

pub(super) fn start(sessions: &Arc<Sessions>, threads: ThreadSettings) -> Result<()> {
    let arrivals = ReservedStdio::during(|| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC));
    let arrivals = arrivals.map_err(|cause| Error::system("create an epoll set", cause))?;
    let keeper =
        Keeper { sessions: Arc::clone(sessions), arrivals, watched: Vec::new(), quiet_until: None };
    // Many clients that start at once should not all begin with the same server.
    lock(&sessions.state).cursor = std::process::id() as usize;
    let thread = threads.spawn("ringport-keeper", move || keeper.run());
    lock(&sessions.state).keeper =
        Some(thread.map_err(|cause| Error::system("start a thread", cause))?);
    Ok(())
}

impl Keeper {
    fn run(mut self) {
        loop {
            self.sessions.alarm.clear();
            let Some(actions) = self.sessions.update_plan(Instant::now()) else { return };
            let KeeperActions { dials, reports, watched, next, wakeups, unused } = actions;
            drop(wakeups);
            dials.into_iter().for_each(|target| self.dial(target));
            self.watch(watched);
            drop(unused);
            reports.into_iter().for_each(|report| self.log(report));
            if self.sleep(next).is_none() {
                return;
            }
        }
    }

    /// Each dial has a thread, so that a host which does not answer holds up no other.
    fn dial(&self, target: Target) {
        let report = move |sessions: &Sessions, outcome| {
            let mut state = lock(&sessions.state);
            if state.end.is_none() {
                state.outcomes.push((target, outcome));
                drop(state);
                sessions.alarm.wake_by_ref();
            }
        };
        let sessions = Arc::clone(&self.sessions);
        let dial = move || {
            // A stage may panic during the handshake.
            let open =
                std::panic::AssertUnwindSafe(|| sessions.dialer.open(target.entry, target.member));
            report(
                &sessions,
                std::panic::catch_unwind(open)
                    .unwrap_or_else(|_| Err(Error::protocol("a stage panicked"))),
            );
        };
        if let Err(error) = spawn_background("ringport-dial", dial) {
            report(&self.sessions, Err(error));
        }
    }

    fn watch(&mut self, sessions: Vec<Arc<Session>>) {
        let is_among = |all: &[Arc<Session>], one| all.iter().any(|it| Arc::ptr_eq(it, one));
        for gone in self.watched.iter().filter(|session| !is_among(&sessions, session)) {
            let _ = self.arrivals.delete(gone.socket());
        }
        for new in sessions.iter().filter(|session| !is_among(&self.watched, session)) {
            let _ = self
                .arrivals
                .add(new.socket(), EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0));
        }
        self.watched = sessions;
    }

    /// Sleeps until `next`, the alarm or an event on a session's socket, and then reads the links
    /// that may have something. Returns `None` if the client has stopped.
    fn sleep(&mut self, next: Option<Instant>) -> Option<()> {
        let arrival =
            if self.quiet_until.is_none() { PollFlags::POLLIN } else { PollFlags::empty() };
        let own = [
            PollFd::new(self.arrivals.0.as_fd(), arrival),
            PollFd::new(self.sessions.alarm.as_fd(), PollFlags::POLLIN),
        ];
        let sockets = self.watched.iter().map(|session| PollFd::new(session.socket(), HANG_UP));
        let mut descriptors: Vec<_> = own.into_iter().chain(sockets).collect();
        self.set_asleep(true)?;
        poll(
            &mut descriptors,
            next.into_iter().chain(self.quiet_until).min().map_or(Deadline::Never, Deadline::At),
        );
        self.set_asleep(false)?;

        let is_ready = |descriptor: &PollFd<'_>| descriptor.any() != Some(false);
        for (session, _) in
            self.watched.iter().zip(&descriptors[2..]).filter(|(_, socket)| is_ready(socket))
        {
            session.read_after_hang_up(Deadline::after(TIME_TO_END));
        }
        let (now, has_arrival) = (Instant::now(), is_ready(&descriptors[0]));
        if self.quiet_until.map_or(has_arrival, |until| until <= now) {
            let mut has_bytes = has_arrival;
            while self
                .arrivals
                .wait(&mut [EpollEvent::empty(); 64], EpollTimeout::ZERO)
                .is_ok_and(|count| count > 0)
            {
                has_bytes = true;
            }
            self.watched.iter().for_each(|session| session.read_link_and_socket());
            self.quiet_until = has_bytes.then(|| now + QUIET_PERIOD);
        }
        Some(())
    }

    fn set_asleep(&self, is_asleep: bool) -> Option<()> {
        let mut state = lock(&self.sessions.state);
        state.is_keeper_asleep = is_asleep;
        state.end.is_none().then_some(())
    }

    fn log(&self, report: Report) {
        let entries = &self.sessions.dialer.entries;
        let name = |entry: Option<usize>| {
            let named = entry.map_or(&entries[..], |entry| &entries[entry..=entry]);
            printable(&named.iter().map(ToString::to_string).collect::<Vec<_>>().join(","))
                .to_string()
        };
        let (entry, what, cause) = match report {
            Report::Down(entry, cause) => {
                (entry, "not connected; waiting for a server", Some(cause))
            }
            Report::Back(entry) => (Some(entry), "connected after waiting", None),
            Report::MemberLost(entry, cause) => {
                (Some(entry), "lost a server; the others go on", Some(cause))
            }
        };
        let (address, cause) = (name(entry), cause.map(tracing::field::display));
        match self.sessions.dialer.options.is_quiet {
            true => tracing::info!(address, cause, "{what}"),
            false => tracing::warn!(address, cause, "{what}"),
        }
    }
}
