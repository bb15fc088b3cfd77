//! What the current thread is to the server, which decides whether it may wait.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The user's own. It may be an async runtime's, so it waits only when asked to.
    Foreign,
    /// It runs a handler that may block, and holds nothing up.
    Pool,
    /// It reads the session at this address, and so must never wait for that session.
    Reading(usize),
    /// It has lent the reader of the session at this address while it runs a handler that may
    /// block. It must ask for [relief](super::Relief) before it waits for that session.
    Lending(usize),
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Foreign) };
}

impl Role {
    #[inline]
    pub(crate) fn current() -> Self {
        ROLE.get()
    }

    #[inline]
    pub(crate) fn assume(self) {
        ROLE.set(self);
    }

    /// Whether the thread is there for a handler that may block.
    pub(crate) fn may_block(self) -> bool {
        matches!(self, Self::Pool | Self::Lending(_))
    }
}
