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
        open.filter_map(|session| session.attach_reactor(Box::new(is_current.clone()))).collect()
    }

    fn live_sessions(&self) -> Option<Arc<Sessions>> {
        let Source::Reconnecting(sessions) = &self.0 else { return None };
        sessions.upgrade().filter(|sessions| !sessions.has_stopped())
    }
}
