//! Turns the frames of a link back into whole messages.

use crate::frame::{Header, Kind, Packed};
use crate::limits::{MAX_ERROR_MESSAGE, MAX_METADATA, TRANSFORM_GROWTH};
use crate::link::Receiver;
use crate::{Bytes, Error, Result};

/// The outcome of one [`Inbox::step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// No frame has arrived.
    Empty,
    /// A frame arrived, but its message is not whole yet.
    Partial,
    /// A whole message, or a frame that is not part of one, arrived.
    Whole(Header),
}

/// The receiving half of a link, and the one message that may be under way on it.
#[derive(Debug)]
pub struct Inbox {
    link: Box<dyn Receiver>,
    max_message: u32,
    partial: Option<(Header, Bytes)>,
}

impl Inbox {
    /// Reads from `link`, and treats a message over `max_message` bytes as a violation.
    pub fn new(link: Box<dyn Receiver>, max_message: u32) -> Self {
        Self { link, max_message, partial: None }
    }

    /// The link, to wait on or to take a descriptor from.
    #[inline]
    pub fn link(&mut self) -> &mut dyn Receiver {
        &mut *self.link
    }

    /// See [`Receiver::is_ready`].
    pub fn is_ready(&self, want_room: bool) -> bool {
        self.link.is_ready(want_room)
    }

    /// See [`Receiver::refusal`].
    pub fn refusal(&self) -> Option<Error> {
        self.link.refusal()
    }

    /// Reads at most one frame. `body` must be empty, and holds the body after [`Step::Whole`].
    #[inline(always)]
    pub fn step(&mut self, body: &mut Bytes) -> Result<Step> {
        let is_continuing = self.partial.is_some();
        let received =
            if is_continuing { self.continue_message(body) } else { self.link.try_receive(body) };
        // Field by field, as it was written. Moved whole, it would be read in other widths, and
        // each such read stalls until the writes have reached the cache.
        let header = match received {
            Ok(Some(Header { len, kind, flags, code, id, value })) => {
                Header { len, kind, flags, code, id, value }
            }
            Ok(None) => return Ok(Step::Empty),
            Err(cause) => return Err(cause),
        };
        match header.kind {
            Kind::Piece if is_continuing => Ok(Step::Partial),
            Kind::Piece => Err(Error::protocol("a piece of no message")),
            kind if kind.starts_message()
                && !is_continuing
                && (header.value != header.len || header.value > self.limit(kind)) =>
            {
                self.start_message(header.pack(), body).map(|()| Step::Partial)
            }
            _ => Ok(Step::Whole(header)),
        }
    }

    #[inline]
    fn limit(&self, kind: Kind) -> u32 {
        match kind {
            Kind::Error | Kind::Closed => MAX_ERROR_MESSAGE as u32,
            // The exact limit is checked once the stages have had it.
            Kind::Metadata => (MAX_METADATA + TRANSFORM_GROWTH) as u32,
            _ => self.max_message,
        }
    }

    #[inline(never)]
    fn start_message(&mut self, header: Packed, body: &mut Bytes) -> Result<()> {
        let header = header.unpack();
        let (total, limit) = (header.value, self.limit(header.kind));
        if total > limit || total < header.len {
            let cause = format!("a message claims {total} bytes; the limit is {limit}");
            return Err(Error::protocol(cause));
        }
        crate::heap::expect(total as usize);
        // Address space only: a page becomes memory when a piece arrives to fill it.
        body.with_room(0)
            .try_reserve_exact((total - header.len) as usize)
            .map_err(|_| Error::system("hold a message", std::io::ErrorKind::OutOfMemory))?;
        self.partial = Some((header, std::mem::take(body)));
        Ok(())
    }

    /// Returns the frame that arrived or, if that was the last piece, the message's first.
    #[inline(never)]
    fn continue_message(&mut self, body: &mut Bytes) -> Result<Option<Header>> {
        let Some((first, so_far)) = &mut self.partial else { return Ok(None) };
        let Some(header) = self.link.try_receive(so_far)? else { return Ok(None) };
        if header.kind.is_urgent() && header.len == 0 {
            return Ok(Some(header));
        }
        let total = first.value as usize;
        if header.kind != Kind::Piece || header.id != first.id || so_far.len() > total {
            return Err(Error::protocol("a frame does not continue the message under way"));
        }
        if so_far.len() < total {
            return Ok(Some(header));
        }
        *body = std::mem::take(so_far);
        Ok(self.partial.take().map(|(first, _)| first))
    }
}
