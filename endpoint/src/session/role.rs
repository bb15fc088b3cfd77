//! What the current thread is to the server, which decides whether it may wait.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The user's own. It may be an async runtime's, so it waits only when asked to.
    Foreign,
    /// One of the pool's, which are there to wait.
    Pool,
    /// The worker of the session at this address, which must never wait for that session.
    Worker(usize),
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Foreign) };
}

impl Role {
    #[inline]
    pub(crate) fn current() -> Self {
        ROLE.get()
    }

    pub(crate) fn assume(self) {
        ROLE.set(self);
    }
}
