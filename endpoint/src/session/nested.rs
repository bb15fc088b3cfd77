//! A session as the [origin](ringport_ipc::origin) of the calls that its handlers make.

use std::sync::{Arc, Weak};
use std::task::Waker;

use ringport_ipc::origin::{self, Origin};
use ringport_wire::frame::RequestId;

use super::Core;

impl Core {
    /// Makes the session the origin of the calls that handlers make on this thread.
    pub(crate) fn become_origin(self: &Arc<Self>) {
        let session: Weak<Self> = Arc::downgrade(self);
        origin::set_session(session);
    }

    /// Whether the request is cancelled, or whoever caused it has gone.
    pub(crate) fn is_abandoned(&self, id: RequestId) -> bool {
        self.with_table(|table, _| table.is_abandoned(id))
    }
}

impl Origin for Core {
    fn subscribe(&self, id: RequestId, waker: &Waker) {
        self.with_table(|table, wakeups| table.watch_abandonment(id, waker, wakeups));
    }

    fn unsubscribe(&self, id: RequestId, waker: &Waker) {
        self.with_table(|table, _| table.unwatch_abandonment(id, waker));
    }
}
