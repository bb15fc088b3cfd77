//! What waits for room in a link, and the cutting of messages into frames.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Attachment;
use crate::frame::{Header, Kind, RequestId};
use crate::hook::TransformQueue;
use crate::limits::{ATTACHMENT_WEIGHT, SMALL_BODY};
use crate::link::{Broken, Sender, Sent};
use crate::{Bytes, Error};

/// Times that a sender spins for room for one frame. A reader frees room for any frame in two
/// steps, so one that needs more is only pretending to read.
const MAX_SPINS_FOR_ROOM: u32 = 3;
/// Spare bytes behind a body, so that a stage can append to it without moving it.
const ROOM_FOR_TAGS: usize = 64;

/// Frames in the order in which they must leave. The methods that send return whether they may
/// have left bytes buffered in the link.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// Cancels and credits, which go first.
    urgent: VecDeque<Header>,
    queue: VecDeque<Entry>,
    bytes: usize,
    metered: usize,
    /// Where bodies go first, in a session with a transform.
    pub(super) transform_queue: Option<Box<TransformQueue>>,
}

#[derive(Debug)]
struct Entry {
    /// The header of the next frame to send.
    header: Header,
    content: Content,
    /// Bytes of the content that have been sent.
    sent: usize,
    /// It is a record, a blob or metadata, which a window or the session's memory bounds.
    is_metered: bool,
}

#[derive(Debug)]
enum Content {
    Copied(Bytes),
    Passed(Bytes, Arc<dyn Attachment>),
    Streamed(Arc<dyn Attachment>),
    /// A body of this length is in the transform queue.
    Transforming(usize),
}

/// How far one attempt to send got.
#[derive(Default)]
struct Progress {
    sent: usize,
    done: bool,
    buffered: bool,
}

impl Backlog {
    pub(super) fn bytes(&self) -> usize {
        self.bytes + self.urgent.len() * size_of::<Header>()
    }

    pub(super) fn unmetered(&self) -> usize {
        self.urgent.len() + self.queue.len() - self.metered
    }

    pub(super) fn attachments(&self) -> usize {
        let holds_one =
            |entry: &&Entry| matches!(entry.content, Content::Passed(..) | Content::Streamed(_));
        self.queue.iter().filter(holds_one).count()
    }

    /// A client's requests that have not left whole.
    pub(super) fn requests(&self) -> impl Iterator<Item = RequestId> {
        self.queue.iter().filter_map(Entry::request)
    }

    /// Whether what waits is waiting for the transform, and not for the link.
    pub(super) fn awaits_transform(&self) -> bool {
        let first = self.queue.front().filter(|_| self.urgent.is_empty());
        first.is_some_and(|first| matches!(first.content, Content::Transforming(_)))
    }

    /// Sends what fits of a message, and keeps a copy of the rest.
    pub(super) fn send(
        &mut self,
        link: &mut dyn Sender,
        mut header: Header,
        payload: &[u8],
    ) -> Result<bool, Broken> {
        if header.kind.is_urgent() {
            self.push_urgent(header);
            return self.flush(link).and_then(|()| link.flush()).map(|done| !done);
        }
        let is_metered = matches!(
            header.kind,
            Kind::Record | Kind::Placed | Kind::Blob | Kind::BlobData | Kind::Metadata
        );
        crate::heap::expect(payload.len());
        let is_abrupt_end = header.kind == Kind::Closed && header.code != 0;
        match &mut self.transform_queue {
            // What follows a lost message must not pass for all that there was, as a clean end would.
            Some(transform_queue) if transform_queue.failure().is_some() && !is_abrupt_end => {
                return link.flush().map(|done| !done);
            }
            Some(transform_queue) if header.kind.has_body() => {
                transform_queue.push(copy(link, payload, ROOM_FOR_TAGS)?);
                let content = Content::Transforming(payload.len());
                self.push(Entry { header, content, sent: 0, is_metered });
                return self.flush(link).and_then(|()| link.flush()).map(|done| !done);
            }
            _ => self.flush(link)?,
        }
        if is_abrupt_end && self.awaits_transform() {
            // The link is about to be dropped, and the cause must not be dropped with it.
            self.drop_queue();
        }
        let mut progress = Progress::default();
        if self.bytes() == 0 {
            progress = send_frames(link, &mut header, payload, true)?;
        }
        if !progress.done {
            let content = Content::Copied(match &payload[progress.sent..] {
                rest if rest.len() <= SMALL_BODY => Bytes::from_slice(rest),
                rest => copy(link, rest, 0)?.into(),
            });
            self.push(Entry { header, content, sent: 0, is_metered });
        }
        Ok(progress.buffered)
    }

    /// Sends a frame with the descriptor of `memory`.
    pub(super) fn pass(
        &mut self,
        link: &mut dyn Sender,
        header: Header,
        payload: &[u8],
        memory: Arc<dyn Attachment>,
    ) -> Result<bool, Broken> {
        let content = Content::Passed(Bytes::from_slice(payload), memory);
        self.push(Entry { header, content, sent: 0, is_metered: false });
        self.flush(link).map(|()| false)
    }

    /// Sends the bytes of `blob`, straight from its own memory.
    pub(super) fn stream(
        &mut self,
        link: &mut dyn Sender,
        id: RequestId,
        blob: Arc<dyn Attachment>,
    ) -> Result<bool, Broken> {
        if !blob.bytes().is_empty() {
            let (header, content) = (Header::new(Kind::BlobData, id), Content::Streamed(blob));
            self.push(Entry { header, content, sent: 0, is_metered: false });
        }
        self.flush(link).map(|()| true)
    }

    /// Queues an urgent frame as far ahead as it may go.
    fn push_urgent(&mut self, header: Header) {
        // A cancel that overtook its own request would be ignored.
        let is_its_request = |entry: &Entry| entry.request() == Some(header.id);
        let find_request = || self.queue.iter().rposition(is_its_request);
        match (header.kind == Kind::Cancel).then(find_request).flatten() {
            Some(request) => {
                let content = Content::Copied(Bytes::new());
                let entry = Entry { header, content, sent: 0, is_metered: false };
                self.bytes += entry.weight();
                self.queue.insert(request + 1, entry);
            }
            None => self.urgent.push_back(header),
        }
    }

    fn drop_queue(&mut self) {
        (self.queue, self.bytes, self.metered) = Default::default();
    }

    fn push(&mut self, entry: Entry) {
        self.bytes += entry.weight();
        self.metered += usize::from(entry.is_metered);
        self.queue.push_back(entry);
    }

    /// Sends until nothing is left or the link is full.
    pub(super) fn flush(&mut self, link: &mut dyn Sender) -> Result<(), Broken> {
        while let Some(&header) = self.urgent.front() {
            if link.try_send(header.pack(), &[])? == Sent::Full {
                return Ok(());
            }
            self.urgent.pop_front();
        }
        while self.collect_transformed()
            && let Some(entry) = self.queue.front_mut()
        {
            if !entry.advance(link)? {
                return Ok(());
            }
            self.bytes -= entry.weight();
            self.metered -= usize::from(entry.is_metered);
            self.queue.pop_front();
            if self.queue.is_empty() {
                // An idle session should not keep the room that its worst moment needed.
                self.queue.shrink_to(16);
            }
        }
        Ok(())
    }

    /// Gives the first entry its body, if that is in the transform queue. Returns `false` if the
    /// body is not ready.
    fn collect_transformed(&mut self) -> bool {
        let (Some(transform_queue), Some(first)) =
            (&mut self.transform_queue, self.queue.front_mut())
        else {
            return true;
        };
        let Content::Transforming(len) = first.content else { return true };
        match transform_queue.poll() {
            Some(Ok(body)) => {
                self.bytes = self.bytes - len + body.len();
                first.header.value = body.len() as u32;
                first.content = Content::Copied(body.into());
                return true;
            }
            Some(Err(cause)) => {
                transform_queue.fail(cause);
                self.drop_queue();
            }
            None => {}
        }
        false
    }
}

impl Entry {
    /// On a client, the request of which this is the whole or the rest.
    fn request(&self) -> Option<RequestId> {
        let is_message = matches!(self.header.kind, Kind::Request | Kind::Piece);
        (is_message && !self.is_metered).then_some(self.header.id)
    }

    fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Copied(bytes) => bytes.len(),
                Content::Transforming(len) => *len,
                Content::Passed(..) | Content::Streamed(_) => ATTACHMENT_WEIGHT,
            }
    }

    /// Sends what fits. Returns whether that was all.
    fn advance(&mut self, link: &mut dyn Sender) -> Result<bool, Broken> {
        let bytes = match &self.content {
            Content::Passed(payload, memory) => {
                let pass = |descriptor| link.try_pass(self.header.pack(), payload, descriptor);
                match memory.descriptor().map_or(Ok(Sent::Declined), pass)? {
                    Sent::Full => return Ok(false),
                    Sent::Declined if self.header.kind == Kind::Blob => {
                        if link.try_send(Header { flags: 0, ..self.header }.pack(), payload)?
                            == Sent::Full
                        {
                            return Ok(false);
                        }
                        let is_empty = memory.bytes().is_empty();
                        self.header = Header::new(Kind::BlobData, self.header.id);
                        self.content = Content::Streamed(Arc::clone(memory));
                        return Ok(is_empty || self.advance(link)?);
                    }
                    Sent::Declined => {}
                    Sent::Delivered | Sent::Buffered => memory.passed(),
                }
                return Ok(true);
            }
            Content::Transforming(_) => return Ok(false),
            Content::Copied(bytes) => bytes,
            Content::Streamed(blob) => blob.bytes(),
        };
        let progress = send_frames(link, &mut self.header, &bytes[self.sent..], false)?;
        self.sent += progress.sent;
        Ok(progress.done)
    }
}

/// A copy of `bytes` with `room` behind it. A lack of memory ends the link, and not the process.
fn copy(link: &mut dyn Sender, bytes: &[u8], room: usize) -> Result<Vec<u8>, Broken> {
    let mut copy = Vec::new();
    copy.try_reserve_exact(bytes.len() + room)
        .map_err(|_| link.fail(Error::system("hold a message", std::io::ErrorKind::OutOfMemory)))?;
    copy.extend_from_slice(bytes);
    Ok(copy)
}

/// Sends `payload` frame by frame until the link is full, and leaves in `header` that of the next
/// frame. With `may_spin` it spins briefly for room, for a caller who would otherwise have to copy
/// the rest.
fn send_frames(
    link: &mut dyn Sender,
    header: &mut Header,
    payload: &[u8],
    may_spin: bool,
) -> Result<Progress, Broken> {
    let (mut progress, mut spins) = (Progress::default(), 0);
    while !progress.done {
        let rest = &payload[progress.sent..];
        let piece = &rest[..rest.len().min(link.max_payload())];
        match link.try_send(Header { len: piece.len() as u32, ..*header }.pack(), piece)? {
            Sent::Full if may_spin && spins < MAX_SPINS_FOR_ROOM && link.spin_for_room() => {
                spins += 1;
                continue;
            }
            Sent::Full => break,
            sent => (progress.buffered, spins) = (sent == Sent::Buffered, 0),
        }
        progress.sent += piece.len();
        progress.done = piece.len() == rest.len();
        if header.kind.starts_message() {
            *header = Header::new(Kind::Piece, header.id);
        }
    }
    Ok(progress)
}
