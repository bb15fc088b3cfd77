//! Sending that never blocks and never fails.
//!
//! A message goes straight into the link, in pieces if it is long. What the link has no room for
//! waits in a backlog, which the thread that reads the link flushes. So no sender ever sleeps
//! under the lock, and two peers that both send more than fits cannot deadlock.
//!
//! The backlog is bounded by its users: they hold back while [`Outbox::has_room`] is false.

mod backlog;

use std::fmt;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use self::backlog::Backlog;
use crate::Error;
use crate::frame::{DESCRIPTOR, Header, Kind, Packed, RequestId};
use crate::hook::TransformQueue;
use crate::limits::{CONGESTED, MAX_ERROR_MESSAGE, SMALL_BLOB};
use crate::link::{Broken, Sender, Sent};
use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_common::text;

/// Sealed memory that crosses a link as a descriptor where it can, and as bytes where it cannot.
pub trait Attachment: Send + Sync + fmt::Debug {
    /// The descriptor of the memory, if it has one.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;
    /// The memory itself.
    fn bytes(&self) -> &[u8];
    /// Is told, under the outbox's lock, that the descriptor is on its way.
    fn passed(&self) {}
}

/// How much is waiting for the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Clear,
    Waiting,
    Congested,
}

/// The sending half of a link, shared between threads.
#[derive(Debug)]
pub struct Outbox {
    state: Mutex<State>,
    /// Bytes that wait, for those who do not hold the lock. It orders nothing: each change of
    /// level is followed by a wake-up, and that is what its readers synchronise with.
    waiting: AtomicUsize,
    /// The waiting bytes wait for a transform, so room in the link would not help. It is ordered
    /// like `waiting`.
    awaits_transform: AtomicBool,
    /// Those who wait for the congestion to end.
    waiters: Mutex<Waiters>,
}

#[derive(Debug)]
struct State {
    /// `None` once the link is broken or closed. From then on messages are dropped.
    link: Option<Box<dyn Sender>>,
    max_payload: usize,
    backlog: Backlog,
    /// The link holds bytes that need a flush.
    buffered: bool,
    level: Level,
    /// A frame may go straight into the link: nothing waits, and there is no transform.
    is_direct: bool,
    /// Wakes the thread that reads the link, when the level changes.
    reader: Waker,
    /// The requests that were in the backlog when the link ended.
    unsent: Vec<RequestId>,
}

impl Outbox {
    /// Sends over `link`, and wakes `reader` whenever a backlog forms or shrinks.
    pub fn new(link: Box<dyn Sender>, reader: Waker) -> Self {
        let state = State {
            max_payload: link.max_payload(),
            link: Some(link),
            backlog: Backlog::default(),
            buffered: false,
            level: Level::Clear,
            is_direct: true,
            reader,
            unsent: Vec::new(),
        };
        let (waiting, awaits_transform, waiters) = Default::default();
        Self { state: Mutex::new(state), waiting, awaits_transform, waiters }
    }

    /// Takes the right to send. Frames leave in the order in which this was held.
    #[inline]
    pub fn lock(&self) -> Outgoing<'_> {
        Outgoing { outbox: self, state: lock(&self.state), room_wakeups: None }
    }

    /// Whether something waits for [`Outgoing::flush`].
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.backlog_bytes() > 0
    }

    /// Whether there is a backlog that waits for room in the link, and not for a transform.
    #[inline]
    pub fn wants_room(&self) -> bool {
        self.has_backlog() && !self.awaits_transform.load(Ordering::Relaxed)
    }

    /// Bytes of memory that the backlog holds.
    #[inline]
    pub fn backlog_bytes(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    /// Whether the backlog is short enough to add to. If not, `waker` fires when it is.
    #[inline]
    pub fn has_room(&self, waker: Option<&Waker>) -> bool {
        let has_room = || self.backlog_bytes() < CONGESTED;
        has_room() || {
            // `Outgoing::publish` stores the count before it takes this lock, so either it finds
            // the waker or the second look finds the new count.
            if let Some(waker) = waker {
                lock(&self.waiters).register(Some(waker));
            }
            has_room()
        }
    }

    /// [`Waiters::prune`], for a waker that [`Outbox::has_room`] was given.
    pub fn prune(&self, waker: &Waker) -> bool {
        lock(&self.waiters).prune(waker)
    }
}

/// The right to send on an [`Outbox`].
#[derive(Debug)]
pub struct Outgoing<'a> {
    outbox: &'a Outbox,
    state: MutexGuard<'a, State>,
    /// The wakers of those who waited for the congestion to end. This is declared after the guard,
    /// so that they fire once it is released.
    room_wakeups: Option<Box<Wakeups>>,
}

impl Outgoing<'_> {
    /// Sends a frame with no payload.
    pub fn signal(&mut self, header: Header) {
        self.send(header, &[]);
    }

    /// Sends `payload` under `header`, whose lengths are filled in here.
    #[inline(always)]
    pub fn send(&mut self, mut header: Header, payload: &[u8]) {
        let state = &mut *self.state;
        header.len = payload.len().min(state.max_payload) as u32;
        if header.kind.starts_message() {
            header.value = payload.len() as u32;
        }
        let header = header.pack();
        let sent = match &mut state.link {
            Some(link) if state.is_direct && payload.len() <= state.max_payload => {
                link.try_send(header, payload)
            }
            _ => Ok(Sent::Full),
        };
        if sent != Ok(Sent::Delivered) {
            self.finish_send(sent, header, payload);
        }
    }

    /// Completes a send that did not go straight through the link, where the first try gave `sent`.
    #[inline(never)]
    fn finish_send(&mut self, sent: Result<Sent, Broken>, header: Packed, payload: &[u8]) {
        self.drive(|link, backlog| match sent? {
            Sent::Full => backlog.send(link, header.unpack(), payload),
            sent => Ok(sent == Sent::Buffered),
        });
    }

    /// Whether the link has ended, so that messages are dropped.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.state.link.is_none()
    }

    /// See [`Sender::force_wake_up`].
    pub fn force_wake_up(&mut self) {
        if let Some(link) = &mut self.state.link {
            link.force_wake_up();
        }
    }

    /// See [`Sender::unread_requests`].
    pub fn unread_requests(&self) -> Vec<RequestId> {
        self.state.link.as_ref().map(|link| link.unread_requests()).unwrap_or_default()
    }

    /// The requests that were in the backlog when the link ended.
    pub fn take_unsent_requests(&mut self) -> Vec<RequestId> {
        std::mem::take(&mut self.state.unsent)
    }

    /// Sends `error` under a header of the kind [`Kind::Error`] or [`Kind::Closed`].
    pub fn send_error(&mut self, header: Header, error: &Error) {
        let header = Header { code: error.code().number(), ..header };
        self.send(header, text::truncate(error.message(), MAX_ERROR_MESSAGE).as_bytes());
    }

    /// Sends a blob for the request or reply that is sent next.
    pub fn send_blob(&mut self, id: RequestId, blob: Arc<dyn Attachment>) {
        let size = (blob.bytes().len() as u64).to_le_bytes();
        let header = Header::new(Kind::Blob, id);
        let has_descriptor = blob.descriptor().is_some();
        if has_descriptor && self.passes_descriptors() {
            return self.pass(header, &size, blob);
        }
        self.send(header, &size);
        if has_descriptor || blob.bytes().len() > SMALL_BLOB {
            self.drive(|link, backlog| backlog.stream(link, id, blob));
        } else if !blob.bytes().is_empty() {
            self.send(Header::new(Kind::BlobData, id), blob.bytes());
        }
    }

    /// Gives up the right to send, and leaves whoever that would wake to `wakeups`. This is for a
    /// caller who holds another lock.
    #[inline]
    pub fn unlock(mut self, wakeups: &mut Wakeups) {
        if let Some(mut room_wakeups) = self.room_wakeups.take() {
            wakeups.append(&mut room_wakeups);
        }
    }

    /// Sends a frame together with the descriptor of `memory`. If the system declines to pass it,
    /// a blob goes as bytes and any other frame is left out.
    pub fn pass(&mut self, header: Header, payload: &[u8], memory: Arc<dyn Attachment>) {
        let header = Header { len: payload.len() as u32, flags: DESCRIPTOR, ..header };
        self.drive(|link, backlog| backlog.pass(link, header, payload, memory));
    }

    /// Whether [`Outgoing::pass`] works on this link.
    pub fn passes_descriptors(&self) -> bool {
        self.state.link.as_ref().is_some_and(|link| link.passes_descriptors())
    }

    /// Moves as much of the backlog into the link as fits.
    pub fn flush(&mut self) {
        self.drive(|link, backlog| {
            backlog.flush(link)?;
            link.flush().map(|done| !done)
        });
    }

    /// Flushes, and ends the sending direction if that is all. Returns whether it has ended.
    pub fn finish(&mut self) -> bool {
        self.flush();
        if self.state.level == Level::Clear {
            self.drive(|link, _| link.finish().map(|done| !done));
        }
        let finished = self.state.level == Level::Clear;
        if finished {
            self.close();
        }
        finished
    }

    /// Drops the link and the backlog.
    #[cold]
    pub fn close(&mut self) {
        let state = &mut *self.state;
        state.unsent.extend(state.backlog.requests());
        (state.link, state.backlog, state.buffered) = Default::default();
        self.publish();
        self.state.reader = Waker::noop().clone();
    }

    /// Blobs and lanes in the backlog, each of which holds a descriptor. This takes a scan.
    pub fn backlog_attachments(&self) -> usize {
        self.state.backlog.attachments()
    }

    /// Frames in the backlog that no other limit bounds, which is all but records, blobs and metadata.
    pub fn backlog_frames(&self) -> usize {
        self.state.backlog.unmetered()
    }

    pub(crate) fn transform_with(&mut self, transform_queue: TransformQueue) {
        self.state.backlog.transform_queue = Some(Box::new(transform_queue));
        self.publish();
    }

    /// Runs `step`, which returns whether it left bytes buffered in the link.
    #[inline(never)]
    fn drive(&mut self, step: impl FnOnce(&mut dyn Sender, &mut Backlog) -> Result<bool, Broken>) {
        let state = &mut *self.state;
        let Some(link) = &mut state.link else { return };
        match step(&mut **link, &mut state.backlog) {
            Ok(buffered) => state.buffered = buffered,
            Err(Broken) => return self.close(),
        }
        self.publish();
    }

    /// Stores the backlog's size for those who do not hold the lock, and wakes whoever the change
    /// concerns.
    fn publish(&mut self) {
        let state = &mut *self.state;
        let waiting = state.backlog.bytes() + usize::from(state.buffered);
        self.outbox.waiting.store(waiting, Ordering::Relaxed);
        let level = match waiting {
            0 => Level::Clear,
            1..CONGESTED => Level::Waiting,
            _ => Level::Congested,
        };
        state.is_direct = level == Level::Clear && state.backlog.transform_queue.is_none();
        let awaits_transform = state.backlog.awaits_transform() && !state.buffered;
        let awaited_transform =
            self.outbox.awaits_transform.swap(awaits_transform, Ordering::Relaxed);
        let before = std::mem::replace(&mut state.level, level);
        if before != level || awaited_transform != awaits_transform {
            state.reader.wake_by_ref();
        }
        if before == Level::Congested && level != before {
            self.room_wakeups.get_or_insert_default().take(&mut lock(&self.outbox.waiters));
        }
    }
}
