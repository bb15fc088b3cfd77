//! A blob's memory, in huge pages where the kernel has them.
//!
//! Allocating, mapping and freeing pages of 4 KiB costs many times more than filling them.

use std::ffi::c_int;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::{io, slice};

use memmap2::MmapOptions;
use nix::libc;
use nix::sys::mman::{MRemapFlags, MapFlags, ProtFlags, mmap, mprotect, mremap, munmap};
use nix::unistd::{SysconfVar, sysconf};

use crate::host::ReservedStdio;

/// Bytes in a huge page, where a page has 4 KiB.
pub(super) const HUGE_PAGE: usize = 2 << 20;
/// `libc` does not have it for every target.
const MADV_COLLAPSE: c_int = 25;
const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);
const PRIVATE: MapFlags = MapFlags::MAP_PRIVATE.union(MapFlags::MAP_NORESERVE);

/// The first bytes of a file. Unlike `memmap2`'s, a large mapping starts at a multiple of
/// [`HUGE_PAGE`], without which the kernel maps a huge page as 512 small ones.
#[derive(Debug)]
pub(super) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping belongs to the process, not to a thread.
unsafe impl Send for Mapping {}
// SAFETY: shared references give no way to write.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The mapping is private because kernels before 6.7 refuse to share a write-sealed file.
    pub(super) fn read_only(file: &File, len: usize) -> io::Result<Self> {
        Self::new(file, len, ProtFlags::PROT_READ, PRIVATE)
    }

    pub(super) fn writable(file: &File, len: usize) -> io::Result<Self> {
        Self::new(file, len, READ_WRITE, MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE)
    }

    /// From now on a write copies its page, and no longer reaches `file`. The address stays.
    pub(super) fn make_private(&mut self, file: &File) -> io::Result<()> {
        // Made elsewhere and then moved, since a `MAP_FIXED` that fails can leave a hole.
        let private = Self::new(file, self.len, READ_WRITE, PRIVATE)?;
        let (len, flags) = (extent(self.len).get(), MRemapFlags::MREMAP_MAYMOVE);
        let (flags, to) = (flags | MRemapFlags::MREMAP_FIXED, Some(self.start.cast()));
        // SAFETY: it replaces this mapping, which nothing borrows, by one of the same bytes.
        unsafe { mremap(private.start.cast(), len, len, flags, to) }?;
        std::mem::forget(private);
        Ok(())
    }

    /// Has a write to a read-only mapping copy its page instead of crashing, if the system allows.
    pub(super) fn tolerate_writes(&self) {
        // SAFETY: the range is this mapping, and more access harms no borrow of it.
        let _ = unsafe { mprotect(self.start.cast(), extent(self.len).get(), READ_WRITE) };
    }

    /// Whether a write has given a private mapping a page of its own, if the kernel tells.
    pub(super) fn has_own_pages(&self) -> Option<bool> {
        // Bits of an entry, from the kernel's `admin-guide/mm/pagemap`.
        const PRESENT_OR_SWAPPED: u64 = 0b11 << 62;
        const OF_A_FILE: u64 = 1 << 61;
        let page = sysconf(SysconfVar::PAGE_SIZE).ok()?? as usize;
        let table = ReservedStdio::during(|| File::open("/proc/self/pagemap")).ok()?;
        let mut entries = vec![0; 8 * self.len.div_ceil(page)];
        table.read_exact_at(&mut entries, (8 * (self.start.addr().get() / page)) as u64).ok()?;
        let mut entries = entries.as_chunks().0.iter().map(|&entry| u64::from_ne_bytes(entry));
        Some(entries.any(|entry| entry & PRESENT_OR_SWAPPED != 0 && entry & OF_A_FILE == 0))
    }

    fn new(file: &File, len: usize, access: ProtFlags, flags: MapFlags) -> io::Result<Self> {
        // SAFETY: without `MAP_FIXED` the address is only a hint, and nothing is replaced.
        let start = unsafe { mmap(aligned_gap(len), extent(len), access, flags, file, 0) }?;
        Ok(Self { start: start.cast(), len })
    }

    /// # Safety
    /// The file must hold all the bytes, and nothing may change them during the borrow.
    pub(super) unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: they are mapped, and the caller vouches for the rest.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }

    /// # Safety
    /// As for [`Self::bytes`], and the mapping must be writable.
    pub(super) unsafe fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: they are mapped, and the caller vouches for the rest.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is what `new` mapped, and no borrow of it is left.
        let _ = unsafe { munmap(self.start.cast(), extent(self.len).get()) };
    }
}

/// The length to map for `len` bytes: at least 1, since the kernel refuses an empty mapping.
fn extent(len: usize) -> NonZeroUsize {
    NonZeroUsize::new(len).unwrap_or(NonZeroUsize::MIN)
}

/// An aligned address at which `len` bytes were free a moment ago, if they fill a huge page.
fn aligned_gap(len: usize) -> Option<NonZeroUsize> {
    if len < HUGE_PAGE {
        return None;
    }
    let room = len.checked_add(HUGE_PAGE)?;
    let probe = MmapOptions::new().len(room).no_reserve_swap().map_anon().ok()?;
    NonZeroUsize::new(probe.as_ptr().addr().next_multiple_of(HUGE_PAGE))
}

/// Asks for huge pages behind a new memfd of `len` zeros, and says whether it got them.
///
/// Most systems give shared memory no huge pages on a fault, but since Linux 6.1 they do on request.
pub(super) fn prefer_huge_pages(file: &File, len: usize) -> io::Result<bool> {
    let whole = len - len % HUGE_PAGE;
    if whole == 0 {
        return Ok(false);
    }
    let mapping = Mapping::read_only(file, whole)?;
    // The kernel skips a range that has no page at all.
    (0..whole).step_by(HUGE_PAGE).try_for_each(|offset| file.write_all_at(&[0], offset as u64))?;
    // SAFETY: the range is this function's own mapping, and the advice changes no byte.
    Ok(unsafe { libc::madvise(mapping.start.as_ptr().cast(), whole, MADV_COLLAPSE) } == 0)
}
