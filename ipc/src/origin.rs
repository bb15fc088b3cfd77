//! The request on whose behalf this thread makes calls of its own.
//!
//! Servers that call each other can fill each other's handlers with requests that all wait for
//! one that is queued. A server notes here which request each handler serves, and a client asks to
//! be told when that is abandoned, so that the news reaches the queue at the end of the chain.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::sync::Weak;
use std::task::Waker;

use ringport_wire::frame::RequestId;

use crate::fork::Generation;

/// A server's session, which tells when its requests are abandoned.
pub trait Origin: Send + Sync {
    /// Has `waker` fire when the request `id` is abandoned, or now if it has been.
    fn subscribe(&self, id: RequestId, waker: &Waker);
    /// Takes `waker` back.
    fn unsubscribe(&self, id: RequestId, waker: &Waker);
}

thread_local! {
    static SESSION: RefCell<Option<(Weak<dyn Origin>, Generation)>> = const { RefCell::new(None) };
    static REQUEST: Cell<Option<RequestId>> = const { Cell::new(None) };
}

/// From now on this thread runs the handlers of `session`.
pub fn set_session(session: Weak<dyn Origin>) {
    SESSION.set(Some((session, Generation::current())));
}

/// Runs `handler`, which serves the request `id` of that session and does not unwind.
#[inline]
pub fn serve(id: RequestId, handler: impl FnOnce()) {
    REQUEST.set(Some(id));
    handler();
    REQUEST.set(None);
}

/// Whether this thread is in a handler.
#[inline]
pub fn is_serving() -> bool {
    REQUEST.get().is_some()
}

/// Keeps a waker registered with the request that a handler serves, until this is dropped.
pub struct AbandonSubscription {
    session: Weak<dyn Origin>,
    generation: Generation,
    id: RequestId,
    waker: Waker,
}

// It only calls the session, whose state is behind a lock. This lets `catch_unwind` take a call.
impl std::panic::UnwindSafe for AbandonSubscription {}
impl std::panic::RefUnwindSafe for AbandonSubscription {}

impl AbandonSubscription {
    /// Has `waker` fire when the request that this thread serves is abandoned.
    pub fn new(waker: Waker) -> Option<Self> {
        let (id, (session, generation)) = (REQUEST.get()?, SESSION.with_borrow(Clone::clone)?);
        session.upgrade().filter(|_| generation.is_current())?.subscribe(id, &waker);
        Some(Self { session, generation, id, waker })
    }
}

impl Drop for AbandonSubscription {
    fn drop(&mut self) {
        if let Some(session) = self.session.upgrade().filter(|_| self.generation.is_current()) {
            session.unsubscribe(self.id, &self.waker);
        }
    }
}

impl fmt::Debug for AbandonSubscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AbandonSubscription({})", self.id.0)
    }
}
