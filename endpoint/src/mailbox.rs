//! Messages from the server's other threads to its listener.

use std::sync::{Mutex, mpsc};
use std::time::Instant;

use crossbeam::queue::SegQueue;
use ringport_common::sync::lock;

use crate::context::ListenerRequests;
use crate::reader::Reader;

#[derive(Debug)]
pub(crate) enum ListenerMessage {
    /// No thread reads the connection with this id any more.
    Ended(u64, EndedConnection),
    /// The session with this id has shut down, and may have become collectable.
    Visit(u64),
    /// A request waits for its turn, so the pool needs reviews.
    Review,
    /// Stop accepting, and end when the last session has.
    Drain,
    /// Cut every link and end at this time, unless the last session has ended by then. The listener
    /// drops the sender at once, which tells that every earlier message has been handled.
    AbandonAt(Instant, mpsc::Sender<()>),
}

/// What the listener takes over from a connection whose threads are done with it.
#[derive(Debug)]
pub(crate) struct EndedConnection {
    /// The reader of the connection's session, if it got as far as having one.
    pub(crate) reader: Option<Box<Reader>>,
    /// The connection's own thread is about to end, and has run no handler that may block.
    /// Otherwise that thread may still be in such a handler, or in the destructor of a
    /// thread-local that one has left.
    pub(crate) may_join: bool,
}

/// The messages that the listener has not read yet.
///
/// A worker that has sent its last message holds only this, so that the server's services are
/// dropped with the server, however late that thread ends.
#[derive(Debug, Default)]
pub(crate) struct ListenerMailbox {
    messages: SegQueue<ListenerMessage>,
    /// Wakes the listener, for as long as there is one.
    listener: Mutex<Option<mio::Waker>>,
}

impl ListenerMailbox {
    /// Also drops the unread messages. One that holds a reader refers back to this mailbox, and
    /// would keep both alive.
    pub(crate) fn set_listener(&self, waker: Option<mio::Waker>) {
        *lock(&self.listener) = waker;
        while self.pop().is_some() {}
    }

    /// Drops `message` if there is no listener.
    pub(crate) fn send(&self, message: ListenerMessage) {
        if let Some(listener) = &*lock(&self.listener) {
            self.messages.push(message);
            let _ = listener.wake();
        }
    }

    pub(crate) fn pop(&self) -> Option<ListenerMessage> {
        self.messages.pop()
    }
}

impl ListenerRequests for ListenerMailbox {
    fn request_visit(&self, session: u64) {
        self.send(ListenerMessage::Visit(session));
    }

    fn request_review(&self) {
        self.send(ListenerMessage::Review);
    }
}
