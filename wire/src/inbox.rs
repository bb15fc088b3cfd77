//! Turns the frames of a link back into whole messages.

use crate::frame::{Header, Kind};
use crate::limits::MAX_ERROR_MESSAGE;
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

    /// Reads at most one frame. `body` must be empty, and holds the body after [`Step::Whole`].
    #[inline]
    pub fn step(&mut self, body: &mut Bytes) -> Result<Step> {
        if self.partial.is_some() {
            return self.continue_message(body);
        }
        let Some(header) = self.link.try_receive(body)? else { return Ok(Step::Empty) };
        if header.kind.starts_message() {
            if header.value != header.len || header.value > self.max_message {
                return self.start_message(header, body);
            }
        } else if header.kind == Kind::Piece {
            return Err(Error::protocol("a piece of no message"));
        }
        Ok(Step::Whole(header))
    }

    #[inline(never)]
    fn start_message(&mut self, header: Header, body: &mut Bytes) -> Result<Step> {
        let limit = match header.kind {
            Kind::Error | Kind::Closed => MAX_ERROR_MESSAGE as u32,
            _ => self.max_message,
        };
        let total = header.value;
        if total > limit || total < header.len {
            let cause = format!("a message claims {total} bytes; the limit is {limit}");
            return Err(Error::protocol(cause));
        }
        if total == header.len {
            return Ok(Step::Whole(header));
        }
        // Address space only: a page becomes memory when a piece arrives to fill it.
        body.try_reserve_exact((total - header.len) as usize)
            .map_err(|_| Error::system("hold a message", std::io::ErrorKind::OutOfMemory))?;
        self.partial = Some((header, std::mem::take(body)));
        Ok(Step::Partial)
    }

    #[inline(never)]
    fn continue_message(&mut self, body: &mut Bytes) -> Result<Step> {
        let Some((first, so_far)) = &mut self.partial else { return Ok(Step::Empty) };
        let Some(header) = self.link.try_receive(so_far)? else { return Ok(Step::Empty) };
        if header.kind.is_urgent() && header.len == 0 {
            return Ok(Step::Whole(header));
        }
        let total = first.value as usize;
        if header.kind != Kind::Piece || header.id != first.id || so_far.len() > total {
            return Err(Error::protocol("a frame does not continue the message under way"));
        }
        if so_far.len() < total {
            return Ok(Step::Partial);
        }
        let first = *first;
        *body = std::mem::take(so_far);
        self.partial = None;
        Ok(Step::Whole(first))
    }
}
