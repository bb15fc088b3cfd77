//! Memory with no name, and the seals that make it safe to share.

use std::ffi::CStr;
use std::fs::File;
use std::io;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};

/// With these seals a mapping can never lose its pages, so touching it cannot raise SIGBUS.
pub(crate) const FIXED_SIZE: SealFlag = SealFlag::F_SEAL_SHRINK.union(SealFlag::F_SEAL_GROW);

/// Creates `len` zero bytes. The name only labels them in `/proc`.
pub(crate) fn create(name: &CStr, len: usize) -> io::Result<File> {
    let file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    file.set_len(len as u64)?;
    Ok(file)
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
