//! Giving each of a client's sessions a [`Reactor`], now and as new ones open.

use std::sync::{Arc, Weak};
use std::task::Waker;

use crate::Reactor;
use crate::client::Mode;
use crate::reconnect::Sessions;
use crate::session::SessionHandle;

/// A runtime's view of a client's sessions. It does not keep the client open.
#[derive(Debug)]
pub struct Reactors(Source);

#[derive(Debug)]
enum Source {
    Plain(Weak<SessionHandle>),
    Reconnecting(Weak<Sessions>),
}

impl Reactors {
    pub(crate) fn of(client: &Mode) -> Option<Self> {
        Some(Self(match client {
            Mode::Plain(session, _) => Source::Plain(Arc::downgrade(session)),
            Mode::Reconnecting(client) => {
                Source::Reconnecting(Arc::downgrade(client.sessions().ok()?))
            }
        }))
    }

    /// Has `waker` fire whenever there is a new session, and when there will be no more.
    pub fn observe(&self, waker: Waker) {
        if let Some(sessions) = self.live_sessions() {
            sessions.observe(waker);
        }
    }

    /// Whether there may yet be new sessions.
    pub fn may_have_more(&self) -> bool {
        self.live_sessions().is_some()
    }

    /// A reactor for each session that can have one and has none. It serves the futures in whose
    /// polls `is_current` holds.
    pub fn take_new(&self, is_current: impl Fn() -> bool + Clone + Send + 'static) -> Vec<Reactor> {
        let sessions: Vec<_> = match &self.0 {
            Source::Plain(session) => session.upgrade().into_iter().collect(),
            Source::Reconnecting(_) => {
                self.live_sessions().map(|it| it.current()).unwrap_or_default()
            }
        };
        let open =
            sessions.iter().filter(|session: &&Arc<SessionHandle>| !session.status.has_ended());
        open.filter_map(|session| session.attach_reactor(Box::new(is_current.clone()), false))
            .collect()
    }

    /// A reactor for a plain client that has one stream and nothing else. It serves the polls of that
    /// stream while `is_in_charge` holds. Call [`Reactors::have_driver_read`] when that stops holding.
    pub fn take_for_stream(
        &self,
        is_in_charge: impl Fn() -> bool + Send + 'static,
    ) -> Option<Reactor> {
        let Source::Plain(session) = &self.0 else { return None };
        let session = session.upgrade().filter(|session| !session.status.has_ended())?;
        session.attach_reactor(Box::new(is_in_charge), true)
    }

    /// Has a plain client's own thread read for a stream that has relied on its reactor.
    pub fn have_driver_read(&self) {
        if let Source::Plain(session) = &self.0
            && let Some(session) = session.upgrade()
        {
            // If there is no thread to be had, the stream's next poll says so.
            let _ = session
                .with_state(|state, wakeups| session.have_driver_read_for_future(state, wakeups));
        }
    }

    fn live_sessions(&self) -> Option<Arc<Sessions>> {
        let Source::Reconnecting(sessions) = &self.0 else { return None };
        sessions.upgrade().filter(|sessions| !sessions.has_stopped())
    }
}
