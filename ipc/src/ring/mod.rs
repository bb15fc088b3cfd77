//! A ring of frames with one producer and one consumer, who need not trust each other.
//!
//! A frame starts on a cache line: a stamp, the header, then the payload, which may wrap round.
//! The stamp is the frame's position in the endless stream, and is written last. The consumer
//! watches the line where the next frame will start, so a small frame costs one transfer of one
//! line. The only shared cursor is the consumer's, which the producer reads when it seems full.
//!
//! Whatever the peer writes, each side stays inside the ring: offsets come from private cursors,
//! and the two values that are taken from the peer, a length and a cursor, are checked.
//!
//! The ring never waits and never wakes anyone; that is the job of [`Bell`].

mod bell;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use ringport_wire::frame::{HEADER_LEN, Header, Packed};
use ringport_wire::limits::MAX_FRAME;
use ringport_wire::{Bytes, Error, Result};

pub(crate) use self::bell::{Bell, FRAMES, ROOM};

use crate::cache::CopyMethod;

const LINE: usize = 64;
/// How far ahead the producer prefetches lines: beyond what the consumer prefetches as it watches.
const PREFETCH_AHEAD: u64 = 8 * LINE as u64;
/// Bytes of a frame before its payload: the stamp and the header.
const PREFIX: usize = 8 + HEADER_LEN;
/// The payload up to which a frame costs mostly latency rather than bandwidth: four lines.
pub(crate) const SMALL: usize = 4 * LINE - PREFIX;
/// Where cursors start: so near the top that every session crosses the wrap, and a mistake there
/// could not hide for years.
const START: u64 = 0u64.wrapping_sub(16 * LINE as u64);

/// Memory that is shared with a peer. It is a trait so that the model checker can stand in for it.
pub(crate) trait Memory {
    fn load(&self, offset: usize, order: Ordering) -> u64;
    fn store(&self, offset: usize, value: u64, order: Ordering);
    fn swap(&self, offset: usize, value: u64, order: Ordering) -> u64;
    /// A sequentially consistent fence.
    fn fence(&self);
    fn write(&self, offset: usize, bytes: &[u8]);
    /// Fills the line at `offset`: `words` after its first, and then `stamp` in that.
    #[inline]
    fn publish(&self, offset: usize, words: [u64; 7], stamp: u64) {
        for (index, word) in words.into_iter().enumerate() {
            self.store(offset + 8 * (index + 1), word, Relaxed);
        }
        // Release, with the load in `Consumer::has_frame`: all of the frame comes first.
        self.store(offset, stamp, Release);
    }
    /// Like `write`, by the given method. The offset is that of a line.
    fn write_lines(&self, offset: usize, bytes: &[u8], _method: CopyMethod) {
        self.write(offset, bytes);
    }
    /// Says that the line at `offset` will be written soon.
    fn prefetch_for_write(&self, _offset: usize) {}
    /// Appends a copy of `len` bytes to `into`.
    fn read(&self, offset: usize, len: usize, into: &mut Bytes);
}

/// Where a ring lies in its [`Memory`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    /// The word in which the consumer publishes its cursor.
    released: usize,
    data: usize,
    size: usize,
}

impl Layout {
    pub(crate) fn new(released: usize, data: usize, size: usize) -> Self {
        assert!(size.is_power_of_two() && size >= 4 * LINE);
        Self { released, data, size }
    }

    /// Prepares zeroed memory, before the peer can see it.
    pub(crate) fn initialise(&self, memory: &impl Memory) {
        memory.store(self.released, START, Relaxed);
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// A quarter of the ring, so that the two sides can copy a long message at the same time.
    #[inline]
    pub(crate) fn max_payload(&self) -> usize {
        (self.size / 4).min(MAX_FRAME) - PREFIX
    }

    /// The consumer's cursor, for noticing that it has moved.
    #[inline]
    pub(crate) fn released(&self, memory: &impl Memory) -> u64 {
        memory.load(self.released, Relaxed)
    }

    #[inline]
    fn offset(&self, position: u64) -> usize {
        self.data + (position as usize & (self.size - 1))
    }

    /// How many of `len` bytes at `offset` come before the ring wraps.
    #[inline]
    fn before_wrap(&self, offset: usize, len: usize) -> usize {
        len.min(self.data + self.size - offset)
    }
}

/// The low bit keeps the stamp of position zero apart from fresh memory.
#[inline]
fn stamp(position: u64) -> u64 {
    position | 1
}

#[inline]
fn footprint(payload: usize) -> u64 {
    (PREFIX + payload).next_multiple_of(LINE) as u64
}

/// The writing end.
#[derive(Debug)]
pub(crate) struct Producer {
    layout: Layout,
    position: u64,
    /// The consumer's cursor when it was last read and checked.
    released: u64,
}

impl Producer {
    pub(crate) fn new(layout: Layout) -> Self {
        Self { layout, position: START, released: START }
    }

    /// The consumer's cursor as of the last time that the ring seemed full.
    pub(crate) fn last_released(&self) -> u64 {
        self.released
    }

    /// Whether a frame with `payload` bytes fits.
    #[inline]
    pub(crate) fn has_room(&mut self, memory: &impl Memory, payload: usize) -> Result<bool> {
        assert!(payload <= self.layout.max_payload());
        let size = self.layout.size as u64;
        let fits = |released| self.position.wrapping_sub(released) + footprint(payload) <= size;
        if fits(self.released) {
            return Ok(true);
        }
        // Acquire, with the store in `Consumer::release`: its reads end before we overwrite.
        let released = memory.load(self.layout.released, Acquire);
        if self.position.wrapping_sub(released) > size {
            return Err(Error::protocol("a ring's cursor is outside the ring"));
        }
        let fits = fits(released);
        self.released = released;
        Ok(fits)
    }

    /// Publishes a frame for which [`Producer::has_room`] found room.
    #[inline]
    pub(crate) fn push(
        &mut self,
        memory: &impl Memory,
        header: Packed,
        payload: &[u8],
        method: CopyMethod,
    ) {
        let layout = &self.layout;
        let (at, next) = (self.position, self.position.wrapping_add(footprint(payload.len())));

        // The line after this frame may hold an old payload that looks like the next stamp.
        if memory.load(layout.offset(next), Relaxed) == stamp(next) {
            memory.store(layout.offset(next), 0, Relaxed);
        }

        let offset = layout.offset(at);
        let (start, rest) = payload.split_at(payload.len().min(LINE - PREFIX));
        if !rest.is_empty() {
            let (head, tail) = rest.split_at(layout.before_wrap(offset + LINE, rest.len()));
            memory.write_lines(offset + LINE, head, method);
            if !tail.is_empty() {
                memory.write_lines(layout.data, tail, method);
            }
        }
        // The consumer is watching this line, and takes it back if the stores to it have any gap.
        let mut line = [[0; 8]; LINE / 8 - 1];
        line[2..].as_flattened_mut()[..start.len()].copy_from_slice(start);
        let mut words = line.map(u64::from_le_bytes);
        [words[0], words[1]] = header.to_words();
        memory.publish(offset, words, stamp(at));
        self.position = next;

        // The fence that follows a frame waits until this core owns the frame's lines. For a run of
        // small frames, prefetching them overlaps those waits.
        let ahead = next.wrapping_add(PREFETCH_AHEAD);
        if payload.len() <= SMALL && ahead.wrapping_sub(self.released) <= layout.size as u64 {
            for line in (0..next.wrapping_sub(at)).step_by(LINE) {
                memory.prefetch_for_write(layout.offset(at.wrapping_add(PREFETCH_AHEAD + line)));
            }
        }
    }

    /// The headers of the frames from the consumer's cursor on, or none if the ring makes no sense.
    pub(crate) fn unreleased(&self, memory: &impl Memory) -> Option<Vec<Header>> {
        let (layout, mut headers) = (&self.layout, Vec::new());
        let mut at = memory.load(layout.released, Acquire);
        while at != self.position {
            let (offset, left) = (layout.offset(at), self.position.wrapping_sub(at));
            let is_frame = left <= layout.size as u64 && at.is_multiple_of(LINE as u64);
            (is_frame && memory.load(offset, Relaxed) == stamp(at)).then_some(())?;
            let header =
                Header::from_words([8, 16].map(|word| memory.load(offset + word, Relaxed)));
            let header = header.ok()?;
            at = at.wrapping_add(footprint(header.len as usize));
            headers.push(header);
        }
        Some(headers)
    }

    /// Where the next frame will start.
    #[inline]
    pub(crate) fn next_offset(&self) -> usize {
        self.layout.offset(self.position)
    }
}

/// The reading end.
#[derive(Debug)]
pub(crate) struct Consumer {
    layout: Layout,
    position: u64,
    released: u64,
}

impl Consumer {
    pub(crate) fn new(layout: Layout) -> Self {
        Self { layout, position: START, released: START }
    }

    #[inline]
    pub(crate) fn has_frame(&self, memory: &impl Memory) -> bool {
        // Acquire, with the last store in `Producer::push`.
        memory.load(self.layout.offset(self.position), Acquire) == stamp(self.position)
    }

    /// Takes the next frame, if there is one, and appends its payload to `into`.
    #[inline]
    pub(crate) fn pop(&mut self, memory: &impl Memory, into: &mut Bytes) -> Result<Option<Header>> {
        if !self.has_frame(memory) {
            return Ok(None);
        }
        let layout = &self.layout;
        let offset = layout.offset(self.position);
        let header = Header::from_words([8, 16].map(|word| memory.load(offset + word, Relaxed)))?;
        let len = header.len as usize;
        if len > layout.max_payload() {
            return Err(Error::protocol("a frame is too long for the ring"));
        }
        let head = layout.before_wrap(offset + PREFIX, len);
        memory.read(offset + PREFIX, head, into);
        if head < len {
            memory.read(layout.data, len - head, into);
        }
        self.position = self.position.wrapping_add(footprint(len));
        Ok(Some(header))
    }

    /// Publishes the cursor ahead of time. [`Consumer::release`] still says when to wake the producer.
    #[inline]
    pub(crate) fn show_position(&self, memory: &impl Memory) {
        // Release, with the loads in `Producer::has_room` and `Producer::unreleased`.
        memory.store(self.layout.released, self.position, Release);
    }

    /// Gives the room of what was read back to the producer, once it is an eighth of the ring,
    /// and returns whether it did. Holding back less never stalls the producer, who waits only
    /// when three quarters are in use.
    #[inline]
    pub(crate) fn release(&mut self, memory: &impl Memory) -> bool {
        let is_due = self.position.wrapping_sub(self.released) >= self.layout.size as u64 / 8;
        if is_due {
            // Release, with the load in `Producer::has_room`.
            memory.store(self.layout.released, self.position, Release);
            self.released = self.position;
        }
        is_due
    }
}
