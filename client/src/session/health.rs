//! Finding out whether a session still takes requests, and how busy it is, without making one.

use std::os::fd::{AsFd, BorrowedFd};
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_ipc::socket::has_hung_up;
use ringport_wire::Deadline;

use super::{Check, Pause, Session, State};

impl Session {
    pub(crate) fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub(crate) fn takes_requests(&self) -> bool {
        let is_closing = self.with_state(|state, _| state.table.is_closing);
        !is_closing && !self.status.refuses_requests() && !has_hung_up(&self.socket)
    }

    /// Whether the server has hung up a TCP link. A request that was sent now could not be told from
    /// one that ran, since nothing shows how far a dead server has read, as a ring's cursor does.
    #[inline]
    pub(crate) fn has_tcp_server_hung_up(&self) -> bool {
        self.keep_alive.is_some() && has_hung_up(&self.socket)
    }

    pub(crate) fn unanswered(&self) -> usize {
        self.with_state(|state, _| state.table.unanswered)
    }

    /// Delivers the frames that have arrived, with no system call. It does nothing if another
    /// thread has the reader.
    pub(crate) fn read_what_has_arrived(&self) {
        self.wait(Pause::None, is_disconnected());
    }

    /// Like [`Session::read_what_has_arrived`], and reads the socket too.
    pub(crate) fn read_link_and_socket(&self) {
        self.wait(Pause::Keeper, is_disconnected());
    }

    /// Reads on after a hang-up, until the reason for it is known.
    pub(crate) fn read_after_hang_up(&self, deadline: Deadline) {
        self.read_link_and_socket();
        let refuses_requests = |state: &mut State, waker: Option<&Waker>, _: &mut Wakeups| {
            (self.status.refuses_requests() || state.table.end(waker).is_some()).then_some(())
        };
        self.wait(Pause::Until(deadline), refuses_requests);
    }
}

pub(super) fn is_disconnected() -> impl Check<State, ()> {
    |state: &mut State, _: Option<&Waker>, _: &mut Wakeups| state.is_disconnected.then_some(())
}
