//! A server's sessions and its totals, which are also published on its status board.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use ringport_common::sync::lock;
use ringport_ipc::board::{Board, Row};
use ringport_wire::admin::Stats;
use ringport_wire::frame::Shutdown;
use ringport_wire::limits::Limits;
use ringport_wire::{Code, Error, Result};

use crate::access::Identity;
use crate::session::Core;

#[derive(Debug)]
pub(crate) struct SessionRegistry {
    state: Mutex<State>,
    board: Option<Arc<Board>>,
}

#[derive(Debug, Default)]
struct State {
    /// Every session that is not vacant.
    sessions: BTreeMap<u64, Arc<Core>>,
    /// The ids of the sessions that have one of the places reserved for admins.
    reserved: Vec<u64>,
    /// Connections that were disconnected during their handshake, and must not get a session.
    barred: BTreeSet<u64>,
    is_closed: bool,
    /// The counts of sessions, and the traffic of those that are no longer in `sessions`.
    totals: Stats,
}

impl SessionRegistry {
    pub(crate) fn new(board: Option<Arc<Board>>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), board })
    }

    /// The counters for a new session.
    pub(crate) fn new_row(&self) -> Row {
        Row::new(self.board.as_ref())
    }

    /// Gives a new session its place, if there is one.
    pub(crate) fn register(&self, session: &Arc<Core>) -> Result<()> {
        let Limits { max_sessions, admin_sessions, .. } = session.server.settings.limits;
        let state = &mut *lock(&self.state);
        if state.is_closed {
            return Err(Error::new(Code::SessionClosed, "the server is shutting down"));
        }
        if state.barred.contains(&session.id) {
            return Err(Error::lost("the connection was cut during the handshake"));
        }
        if session.identity.may_use_reserve && state.reserved.len() < admin_sessions {
            state.reserved.push(session.id);
        } else if state.sessions.len() - state.reserved.len() >= max_sessions {
            let cause =
                format!("the server has its max_sessions of {max_sessions}; try again later");
            return Err(Error::new(Code::Busy, cause));
        }
        state.sessions.insert(session.id, Arc::clone(session));
        state.totals.sessions_opened += 1;
        self.publish(&state.totals);
        let Identity { link, peer, label, .. } = &session.identity;
        session.row.publish(session.id, *link, &peer.to_string(), label);
        Ok(())
    }

    /// The session of the connection `id`. If it has none yet, it never gets one.
    pub(crate) fn session_or_bar(&self, id: u64) -> Option<Arc<Core>> {
        let mut state = lock(&self.state);
        let session = state.sessions.get(&id).cloned();
        if session.is_none() {
            state.barred.insert(id);
        }
        session
    }

    pub(crate) fn deregister(&self, id: u64) {
        let mut state = lock(&self.state);
        state.barred.remove(&id);
        state.reserved.retain(|&reserved| reserved != id);
        if let Some(session) = state.sessions.remove(&id) {
            session.row.withdraw();
            state.totals.count_traffic(session.row.traffic());
            self.publish(&state.totals);
        }
    }

    pub(crate) fn count(&self, change: impl FnOnce(&mut Stats)) {
        let totals = &mut lock(&self.state).totals;
        change(totals);
        self.publish(totals);
    }

    fn publish(&self, totals: &Stats) {
        if let Some(board) = &self.board {
            board.set_totals(totals);
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        let state = lock(&self.state);
        let mut stats = state.totals;
        for Core { row, .. } in state.sessions.values().map(|session| &**session) {
            stats.count_session(row.running(), row.traffic());
        }
        stats
    }

    pub(crate) fn session(&self, id: u64) -> Option<Arc<Core>> {
        lock(&self.state).sessions.get(&id).cloned()
    }

    pub(crate) fn sessions(&self) -> Vec<Arc<Core>> {
        lock(&self.state).sessions.values().cloned().collect()
    }

    pub(crate) fn shut_down_session(&self, id: u64, mode: Shutdown) -> Result<()> {
        let missing = || Error::new(Code::NotFound, format!("the server has no session {id}"));
        self.session(id).ok_or_else(missing).map(|session| session.shut_down(mode))
    }

    /// Refuses new sessions from here on.
    pub(crate) fn close(&self) {
        lock(&self.state).is_closed = true;
    }

    pub(crate) fn remove_board(&self) {
        if let Some(board) = &self.board {
            board.remove();
        }
    }
}
