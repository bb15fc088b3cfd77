//! The usual way for a wait to go: nobody else is reading, and the next frame is the reply.
//!
//! It does what [`Session::wait`] would do in that case, without passing the reply through the
//! table. That saves a third of what the client spends on a small call.

use ringport_common::sync::{Wakeups, lock};
use ringport_wire::frame::Kind;
use ringport_wire::inbox::Step;
use ringport_wire::{Bytes, Deadline};

use super::{RequestKey, Session};

impl Session {
    /// Waits once for the next frame. If that is the reply to `key`, gives its slot up and
    /// returns its body. If it is anything else, delivers it as usual.
    #[inline(always)]
    pub(crate) fn read_reply_directly(&self, key: RequestKey, deadline: Deadline) -> Option<Bytes> {
        let mut wakeups = Wakeups::default();
        let mut state = lock(&self.state);
        let slot = state.table.slot(key);
        if slot.is_answered
            || slot.failure.is_some()
            || slot.stream.is_some()
            || slot.metadata.is_some()
            || self.outbox.has_backlog()
            || self.notifier.get().is_some()
        {
            return None;
        }
        let mut reader = state.take_reader()?;
        let mut outcome = Ok(());
        if !reader.inbox.link().is_ready(false) {
            drop(state);
            outcome = reader.waiter.wait(reader.inbox.link(), false, deadline);
            state = lock(&self.state);
        }
        let mut body = Bytes::new();
        let mut reply = None;
        if outcome.is_ok() {
            outcome = match reader.inbox.step(&mut body) {
                Ok(Step::Whole(header))
                    if header.kind == Kind::Reply
                        && header.id == key.id
                        && reader.has_no_blobs()
                        && !state.table.slot(key).is_answered
                        && state.table.slot(key).failure.is_none() =>
                {
                    state.table.slot(key).is_answered = true;
                    state.table.unanswered -= 1;
                    state.table.release(key, &mut wakeups);
                    reply = Some(body);
                    Ok(())
                }
                Ok(Step::Whole(header)) => {
                    // An event loop may have started during the wait.
                    if let Some(notifier) = self.notifier.get() {
                        wakeups.push(notifier.waker());
                    }
                    reader.deliver(header, body, &mut state.table, &mut wakeups)
                }
                Ok(Step::Empty | Step::Partial) => Ok(()),
                Err(cause) => Err(cause),
            };
        }
        match outcome {
            Ok(()) => self.release_reader(reader, state, &mut wakeups),
            Err(cause) => {
                drop(state);
                self.fail(cause);
            }
        }
        reply
    }
}
