//! A session's shared memory.
//!
//! ```text
//! 0     how far the server has read its ring     4096              the ring to the server
//! 128   how far the client has read its ring     4096 + ring_size  the ring to the client
//! 256   what the sleeping server waits for
//! 384   what the sleeping client waits for
//! ```
//!
//! The four words are two cache lines apart because processors fetch lines in pairs.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::ptr;
use std::sync::atomic::{self, AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use ringport_wire::{Bytes, Error, Result};

use crate::cache::{self, CopyMethod};
use crate::memfd::{self, FIXED_SIZE};
use crate::ring::{Layout, Memory};

const CONTROL_PAGE: usize = 4096;

/// One end of a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Server = 0,
    Client = 1,
}

impl Side {
    pub(crate) fn peer(self) -> Self {
        if self == Self::Server { Self::Client } else { Self::Server }
    }
}

/// A mapping of a session's shared memory. The peer may change any byte of it at any time.
#[derive(Debug)]
pub struct Segment {
    map: MmapRaw,
    ring_size: usize,
}

impl Segment {
    /// Creates the memory for a session, and the descriptor to pass to its client.
    pub fn create(ring_size: u32) -> Result<(Self, OwnedFd)> {
        let file = memfd::create(c"ringport-session", Self::len(ring_size))
            .and_then(|file| memfd::seal(&file, FIXED_SIZE).map(|()| file))
            .map_err(|cause| Error::system("create shared memory", cause))?;
        let segment = Self::map(&file, ring_size)?;
        for side in [Side::Server, Side::Client] {
            segment.ring_to(side).initialise(&segment);
        }
        Ok((segment, file.into()))
    }

    /// Maps the memory that a server passed.
    pub fn open(descriptor: OwnedFd, ring_size: u32) -> Result<Self> {
        let file = File::from(descriptor);
        if !memfd::is_sealed(&file, FIXED_SIZE, Self::len(ring_size)) {
            return Err(Error::protocol("the session's memory is not sealed at its stated size"));
        }
        Self::map(&file, ring_size)
    }

    fn len(ring_size: u32) -> usize {
        CONTROL_PAGE + 2 * ring_size as usize
    }

    fn map(file: &File, ring_size: u32) -> Result<Self> {
        let map = MmapOptions::new().len(Self::len(ring_size)).map_raw(file);
        let map = map.map_err(|cause| Error::system("map shared memory", cause))?;
        Ok(Self { map, ring_size: ring_size as usize })
    }

    /// Where the ring that `reader` reads lies.
    pub(crate) fn ring_to(&self, reader: Side) -> Layout {
        let index = reader as usize;
        Layout::new(128 * index, CONTROL_PAGE + index * self.ring_size, self.ring_size)
    }

    /// Where the word lies in which `sleeper` says what it waits for.
    pub(crate) fn bell_of(sleeper: Side) -> usize {
        256 + 128 * sleeper as usize
    }

    /// The address of `len` bytes at `offset`. No offset comes from the peer, so a failure here
    /// is a bug on this side.
    #[inline]
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(len <= self.map.len() && offset <= self.map.len() - len);
        self.map.as_mut_ptr().wrapping_add(offset)
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8));
        // SAFETY: the word is aligned and inside a mapping that lives as long as `self` and is
        // sealed against shrinking. Any bits are a valid `u64`.
        unsafe { AtomicU64::from_ptr(self.at(offset, 8).cast()) }
    }
}

impl Memory for Segment {
    #[inline]
    fn load(&self, offset: usize, order: Ordering) -> u64 {
        self.word(offset).load(order)
    }

    #[inline]
    fn store(&self, offset: usize, value: u64, order: Ordering) {
        self.word(offset).store(value, order);
    }

    #[inline]
    fn swap(&self, offset: usize, value: u64, order: Ordering) -> u64 {
        self.word(offset).swap(value, order)
    }

    #[inline]
    fn fence(&self) {
        atomic::fence(Ordering::SeqCst);
    }

    #[inline]
    fn write(&self, offset: usize, bytes: &[u8]) {
        // SAFETY: `at` checked the range. No reference into the segment's payloads exists, so
        // `bytes` cannot overlap it.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.at(offset, bytes.len()), bytes.len())
        }
    }

    #[inline]
    fn write_lines(&self, offset: usize, bytes: &[u8], method: CopyMethod) {
        if method == CopyMethod::Cache {
            return self.write(offset, bytes);
        }
        let (lines, rest) = bytes.as_chunks::<64>();
        assert!(offset.is_multiple_of(64));
        // SAFETY: the offset is aligned, `at` checked the range, and as in `write`.
        unsafe { cache::copy_non_temporal(lines, self.at(offset, size_of_val(lines))) };
        self.write(offset + size_of_val(lines), rest);
    }

    #[inline]
    fn prefetch_for_write(&self, offset: usize) {
        cache::prefetch_for_write(self.map.as_ptr().wrapping_add(offset));
    }

    #[inline]
    fn read(&self, offset: usize, len: usize, into: &mut Bytes) {
        let (source, start) = (self.at(offset, len), into.len());
        let into = into.with_room(len);
        // SAFETY: `at` checked the source and `with_room` made room. A peer that writes meanwhile
        // changes which bytes are copied, and any bytes are valid.
        unsafe { ptr::copy_nonoverlapping(source, into.as_mut_ptr().wrapping_add(start), len) };
        // The compiler must not serve later reads of the copy from the source, which can change.
        atomic::compiler_fence(Ordering::SeqCst);
        // SAFETY: the copy initialised the new bytes.
        unsafe { into.set_len(start + len) };
    }
}
