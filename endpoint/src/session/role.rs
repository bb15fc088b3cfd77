//! What the current thread is to the server, which decides whether it may wait.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A thread of the user's. It may be an async runtime's, so it waits only when asked to.
    User,
    /// A thread that runs a handler which may block, and holds no session up.
    Pool,
    /// The thread that reads the session whose `Core` is at this address. It must never wait for
    /// that session.
    Reading(usize),
    /// A thread that has lent the reader of the session at this address, to run a handler that may
    /// block. It must ask for [relief](super::Relief) before it waits for that session.
    Lending(usize),
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::User) };
}

impl Role {
    #[inline]
    pub(crate) fn current() -> Self {
        ROLE.get()
    }

    #[inline]
    pub(crate) fn set_current(self) {
        ROLE.set(self);
    }

    /// Whether the thread is running a handler that may block.
    pub(crate) fn may_block(self) -> bool {
        matches!(self, Self::Pool | Self::Lending(_))
    }
}
