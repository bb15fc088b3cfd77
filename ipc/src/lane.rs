//! A lane: memory in which one sub-channel's large records are written and read in place.
//!
//! Records in a session's ring are copied out at once, because a reader that held on to one would
//! stall every other request. A lane belongs to one sub-channel, so its reader can take its time.
//! Only a record's position crosses the ring.
//!
//! A lane has no cursors. It is two windows long and takes records of up to half a window, so
//! whenever flow control lets the writer go on, the next stretch of it is free.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapMut, MmapOptions, MmapRaw};
use nix::fcntl::SealFlag;
use ringport_wire::outbox::Attachment;
use ringport_wire::{Error, Result};

use crate::memfd::{self, FIXED_SIZE};

/// Records start on cache lines. The padding is less than the credit that a record costs.
const ALIGNMENT: usize = 64;

/// Bytes in the lane of a stream with this window.
pub fn size(window: u32) -> usize {
    2 * window as usize
}

/// The lengths of record that go through a lane. Shorter ones are cheaper to copy.
pub fn record_lengths(window: u32) -> Range<usize> {
    2048..window as usize / 2 + 1
}

/// The server's end of a lane.
#[derive(Debug)]
pub struct LaneWriter {
    map: MmapMut,
    next: usize,
    /// Whether the lane's descriptor has been passed to the client. It orders nothing: the outbox's
    /// lock keeps a record's frame behind the lane's.
    is_passed: Arc<AtomicBool>,
}

#[derive(Debug)]
struct Descriptor {
    file: File,
    is_passed: Arc<AtomicBool>,
}

impl LaneWriter {
    /// Creates a lane, and the descriptor to pass to the client.
    pub fn create(window: u32) -> std::io::Result<(Self, Arc<dyn Attachment>)> {
        let file = memfd::create(c"ringport-lane", size(window))?;
        // SAFETY: the seals below keep this the only way to write to the memory, and fix its size.
        let map = unsafe { MmapMut::map_mut(&file) }?;
        memfd::seal(&file, FIXED_SIZE | SealFlag::F_SEAL_FUTURE_WRITE)?;
        let is_passed = Arc::default();
        let descriptor = Descriptor { file, is_passed: Arc::clone(&is_passed) };
        Ok((Self { map, next: 0, is_passed }, Arc::new(descriptor)))
    }

    /// Whether the client is sure to get the lane. Until then no record may be placed in it.
    #[inline]
    pub fn is_passed(&self) -> bool {
        self.is_passed.load(Relaxed)
    }

    /// Has `fill` write the next record, whose length is in [`record_lengths`], and returns its
    /// offset. The stream's window must be open.
    pub fn place(&mut self, len: usize, fill: impl FnOnce(&mut [u8])) -> u32 {
        let offset = if self.next + len <= self.map.len() { self.next } else { 0 };
        fill(&mut self.map[offset..offset + len]);
        self.next = (offset + len).next_multiple_of(ALIGNMENT);
        offset as u32
    }
}

impl Attachment for Descriptor {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.file.as_fd())
    }

    /// Lanes exist only on links that pass descriptors.
    fn bytes(&self) -> &[u8] {
        &[]
    }

    fn passed(&self) {
        self.is_passed.store(true, Relaxed);
    }
}

/// The client's end of a lane.
#[derive(Debug)]
pub struct LaneReader(MmapRaw);

impl LaneReader {
    /// Maps a lane that the server passed.
    pub fn open(descriptor: OwnedFd, window: u32) -> Result<Self> {
        let (file, len) = (File::from(descriptor), size(window));
        if !memfd::is_sealed(&file, FIXED_SIZE, len) {
            return Err(Error::protocol("a lane is not sealed at its stated size"));
        }
        let map = MmapOptions::new().len(len).map_raw_read_only(&file);
        map.map(Self).map_err(|cause| Error::system("map a stream's memory", cause))
    }

    /// Whether `range` is inside the lane.
    #[inline]
    pub fn contains(&self, range: &Range<usize>) -> bool {
        range.start <= range.end && range.end <= self.0.len()
    }

    /// The record at `range`, or `None` if that is not inside the lane. The server leaves it
    /// alone until it gets the record's credit, so send that only when the borrow has ended.
    #[inline]
    pub fn record(&self, range: Range<usize>) -> Option<&[u8]> {
        self.contains(&range).then(|| {
            let start = self.0.as_ptr().wrapping_add(range.start);
            // SAFETY: the range is inside a mapping that lives as long as `self` and cannot
            // shrink. A client trusts its server not to write to a record that it has sent.
            unsafe { std::slice::from_raw_parts(start, range.len()) }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::os::unix::fs::FileExt;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use ringport_wire::flow::{Window, cost};

    use super::*;

    const WINDOW: u32 = 16 << 10;

    #[test]
    fn the_client_cannot_write_to_a_lane() {
        let (_writer, memory) = LaneWriter::create(WINDOW).unwrap();
        let file = File::from(memory.descriptor().unwrap().try_clone_to_owned().unwrap());
        assert!(MmapOptions::new().map_raw(&file).is_err());
        assert!(file.write_at(b"x", 0).is_err());
        assert!(file.set_len(0).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7), cases: 64, failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn the_slowest_reader_never_sees_a_record_overwritten(
            lengths in prop::collection::vec(record_lengths(WINDOW), 1..200),
        ) {
            let (mut writer, memory) = LaneWriter::create(WINDOW).unwrap();
            let descriptor = memory.descriptor().unwrap().try_clone_to_owned().unwrap();
            let reader = LaneReader::open(descriptor, WINDOW).unwrap();
            let (mut window, mut unread) = (Window::new(WINDOW), VecDeque::<(u8, Range<_>)>::new());
            for (number, len) in lengths.into_iter().enumerate() {
                while !window.is_open() {
                    let (mark, range) = unread.pop_front().unwrap();
                    window.refund(cost(range.len()) as u32).unwrap();
                    prop_assert!(reader.record(range).unwrap().iter().all(|&byte| byte == mark));
                }
                let offset = writer.place(len, |record| record.fill(number as u8)) as usize;
                window.spend(len);
                unread.push_back((number as u8, offset..offset + len));
            }
        }
    }
}
