//! Cancelling from another thread.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use ringport_common::sync::lock;

use crate::session::{RequestKey, SessionHandle};

/// Cancels one request, from any thread. It does nothing once the request has been answered. It
/// keeps its session open.
///
/// ```
/// # use std::time::Duration;
/// # use ringport_client::Client;
/// # use ringport_endpoint::Server;
/// # use ringport_wire::{Code, Error};
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("db").display().to_string();
/// let server = Server::builder()
///     .service("slow", |_, responder| {
///         match responder.signals().wait_cancelled(Duration::from_secs(60)) {
///             Ok(false) => responder.body("done"),
///             _ => responder.error(Error::cancelled()),
///         }
///     })
///     .listen(address)?;
/// let client = Client::connect(server.address())?;
///
/// let call = client.submit("slow", "")?;
/// let canceller = call.canceller();
/// std::thread::spawn(move || canceller.cancel());
/// assert_eq!(call.wait().unwrap_err().code(), Code::Cancelled);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone)]
pub struct Canceller {
    pub(crate) session: Arc<SessionHandle>,
    pub(crate) key: RequestKey,
    /// Present if the request may be [sent again](super::resend).
    pub(super) cancel_state: Option<Arc<Mutex<CancelState>>>,
}

/// What a call that may be sent again shares with its cancellers.
#[derive(Default)]
pub(super) struct CancelState {
    pub(super) is_cancelled: bool,
    /// The canceller of the latest try, or `None` while the first try is the only one.
    latest: Option<Canceller>,
    /// Wakes the call's caller, who may be waiting for a session.
    pub(super) waiter: Option<Waker>,
}

impl Canceller {
    /// The same as [`Call::cancel`](crate::Call::cancel).
    pub fn cancel(&self) {
        self.on_latest_try(true, |Self { session, key, .. }| session.cancel(*key));
    }

    /// Makes the call's current wait for a record, or else its next, fail with `WOULD_BLOCK`. The
    /// request goes on. This is for a reader who has something else to watch too.
    pub fn interrupt(&self) {
        self.on_latest_try(false, |Self { session, key, .. }| {
            session.with_state(|state, wakeups| {
                let Some(slot) = state.table.find(*key) else { return };
                slot.is_interrupted = true;
                state.table.wake(key.id, wakeups);
                wakeups.push(session.alarm.clone());
            });
        });
    }

    /// Runs `act` on the canceller of the request's latest try. With `cancels`, it also prevents
    /// any further try.
    fn on_latest_try(&self, cancels: bool, act: impl Fn(&Self)) {
        if self.session.check_process().is_err() {
            return;
        }
        let Some(shared) = &self.cancel_state else { return act(self) };
        let mut latest = self.clone();
        // The flag is set before the cancel is sent. Otherwise the server's answer to the cancel
        // could be taken for a reason to send the request again.
        lock(shared).is_cancelled |= cancels;
        // The request may move to another session meanwhile, and then that try is acted on too.
        loop {
            act(&latest);
            let mut shared = lock(shared);
            match shared
                .latest
                .clone()
                .filter(|newer| !Arc::ptr_eq(&newer.session, &latest.session))
            {
                Some(newer) => latest = newer,
                None => {
                    let waiter = shared.waiter.take();
                    drop(shared);
                    if let Some(waiter) = waiter {
                        waiter.wake();
                    }
                    return;
                }
            }
        }
    }
}

impl CancelState {
    /// Records that the try which `older` cancels has been replaced by the one which `newer`
    /// cancels, and applies any earlier cancel or interruption to the new try.
    pub(super) fn move_to(shared: &Mutex<Self>, older: &Canceller, newer: Canceller) {
        let mut shared = lock(shared);
        let (_earlier, is_cancelled) = (shared.latest.replace(newer.clone()), shared.is_cancelled);
        drop(shared);
        if is_cancelled {
            newer.cancel();
        }
        if older.session.with_state(|state, _| state.table.slot(older.key).is_interrupted) {
            newer.interrupt();
        }
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.key.id.0;
        f.debug_struct("Canceller").field("session", &self.session.id).field("id", &id).finish()
    }
}
