//! Memory with no name, and the seals that make it safe to share.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, SealFlag, fallocate, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::sys::sysinfo::sysinfo;

use crate::host::{ReservedStdio, within_file_size_limit};

/// A size that any machine has the memory for, so that `sysinfo` need not be called.
const SURELY_POSSIBLE: u64 = 64 << 20;

/// With these seals a mapping can never lose its pages, so touching it cannot raise SIGBUS.
pub(crate) const FIXED_SIZE: SealFlag = SealFlag::F_SEAL_SHRINK.union(SealFlag::F_SEAL_GROW);

/// Creates `len` zero bytes, whose pages are [reserved](reserve). The name only labels them in `/proc`.
pub(crate) fn create(name: &CStr, len: usize) -> io::Result<File> {
    create_sparse(name, len).and_then(|file| reserve(&file, len).map(|()| file))
}

/// Like [`create`], with no page yet. Only `write` may fill it, since that reports a lack of memory
/// as an error.
pub(crate) fn create_sparse(name: &CStr, len: usize) -> io::Result<File> {
    // Filling more than there is would end in the kernel killing some process.
    let has = |bytes| sysinfo().map_or(true, |all| bytes <= all.ram_total() + all.swap_total());
    if len as u64 > SURELY_POSSIBLE && !has(len as u64) {
        return Err(Errno::ENOMEM.into());
    }
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = File::from(ReservedStdio::during(|| memfd_create(name, flags))?);
    within_file_size_limit(|| file.set_len(len as u64))?;
    Ok(file)
}

/// Gives the first `len` bytes their pages. Otherwise a page is allocated when it is first touched,
/// and where overcommit is strict and none is left, that raises SIGBUS.
pub(crate) fn reserve(file: &File, len: usize) -> io::Result<()> {
    // A signal undoes the whole call, so under a fast timer only short ones ever end.
    let (mut done, mut step) = (0, len);
    while done < len {
        step = step.min(len - done);
        match fallocate(file, FallocateFlags::empty(), done as i64, step as i64) {
            Ok(()) => done += step,
            Err(Errno::EINTR) => step = step.div_ceil(2).max(4096),
            // Some sandboxes lack the call, and strict overcommit with it.
            Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => break,
            Err(Errno::ENOSPC) => return Err(Errno::ENOMEM.into()),
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}

/// [`reserve`] for a peer's memory. It spends none on holes unless reading one could raise SIGBUS.
pub(crate) fn reserve_if_needed(file: &File, len: usize) -> io::Result<()> {
    let is_strict = || {
        let mode = ReservedStdio::during(|| fs::read("/proc/sys/vm/overcommit_memory"));
        mode.is_ok_and(|mode| mode.starts_with(b"2"))
    };
    let has_holes = file.metadata()?.blocks().saturating_mul(512) < len as u64;
    if has_holes && is_strict() { reserve(file, len) } else { Ok(()) }
}

/// Adds `seals`, and forbids any more.
pub(crate) fn seal(file: &File, seals: SealFlag) -> io::Result<()> {
    fcntl(file, FcntlArg::F_ADD_SEALS(seals | SealFlag::F_SEAL_SEAL))?;
    Ok(())
}

/// Whether a peer's descriptor is a memfd of `len` bytes that has `seals`.
pub(crate) fn is_sealed(file: &File, seals: SealFlag, len: usize) -> bool {
    // The seals come first: asking for them never blocks, whatever kind of file this is, and the
    // size means nothing until they are known. Huge pages are refused because they are allocated
    // on first touch, with SIGBUS if there are none.
    fcntl(file, FcntlArg::F_GET_SEALS).is_ok_and(|has| has & seals.bits() == seals.bits())
        && fstatfs(file).is_ok_and(|fs| fs.filesystem_type() == TMPFS_MAGIC)
        && file.metadata().is_ok_and(|metadata| metadata.len() == len as u64)
}
