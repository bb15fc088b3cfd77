//! Blobs: buffers that change hands without a copy.

mod aligned;
mod mapping;
mod mutable;
mod receiver;

use std::fs::File;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use nix::fcntl::SealFlag;
use nix::sys::resource::{Resource, getrlimit};
use ringport_wire::limits::SMALL_BLOB;
use ringport_wire::outbox::Attachment;
use ringport_wire::{Code, Error, Result};

use self::aligned::AlignedBytes;
use self::mapping::{Mapping, prefer_huge_pages};
pub use self::mutable::BlobMut;
pub use self::receiver::BlobReceiver;
use self::receiver::QuotaShare;
use crate::fork::Checked;
use crate::memfd::{self, FIXED_SIZE};

const IMMUTABLE: SealFlag = FIXED_SIZE.union(SealFlag::F_SEAL_WRITE);
/// Blobs keep at most one in this many of the descriptors that `ulimit -n` allows.
const DESCRIPTOR_SHARE: u64 = 4;

/// How many [`KeptFile`]s there are. It orders nothing.
static KEPT_FILES: AtomicU64 = AtomicU64::new(0);

/// Immutable bytes that can be attached to a request or a reply. It derefs to `[u8]`, which is
/// aligned to 64 bytes.
///
/// Over shared memory the receiver maps the sender's own pages, so sending takes the same time
/// whatever the size. The kernel has sealed them: not even the sender can change them under a
/// reader. Over TCP, and up to 64 KiB, the bytes are copied. A clone shares the memory.
///
/// ```
/// # use ringport_ipc::Blob;
/// let blob = Blob::copy_from(b"pixels")?;
/// assert_eq!(&blob[..], b"pixels");
///
/// let clone = blob.clone();
/// assert_eq!(clone.as_ptr(), blob.as_ptr());
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Blob(Arc<Sealed>);

#[derive(Debug)]
struct Sealed {
    memory: Memory,
    _share: Option<QuotaShare>,
}

#[derive(Debug)]
enum Memory {
    Small(AlignedBytes),
    /// Without its file, it is sent as bytes.
    Mapped(Mapping, Option<KeptFile>),
}

/// The descriptor of a blob, which is needed only to send it without a copy.
#[derive(Debug)]
struct KeptFile(Checked<File>);

impl Blob {
    /// A blob that holds a copy of `bytes`. To save that copy, fill a [`BlobMut`] in place.
    pub fn copy_from(bytes: &[u8]) -> Result<Self> {
        let len = bytes.len();
        if len <= SMALL_BLOB {
            return Ok(Self::of(Memory::Small(bytes.into()), None));
        }
        let file = create(len)?;
        // Huge pages fill faster through a mapping, and small ones through the descriptor.
        if prefer_huge_pages(&file, len).map_err(|cause| cannot_allocate(len, cause))? {
            let mut blob = BlobMut::map(file, len)?;
            blob.copy_from_slice(bytes);
            return blob.seal();
        }
        file.write_all_at(bytes, 0).map_err(|cause| cannot_allocate(len, cause))?;
        Self::seal(file, len, None)
    }

    #[doc(hidden)]
    pub fn attachment(&self) -> Arc<dyn Attachment> {
        self.0.clone()
    }

    /// For a binding whose users' libraries write to what is read-only. Such a write then changes
    /// only this process's view of the blob, instead of crashing it.
    #[doc(hidden)]
    pub fn tolerate_writes(&self) {
        if let Memory::Mapped(map, _) = &self.0.memory {
            map.tolerate_writes();
        }
    }

    fn of(memory: Memory, share: Option<QuotaShare>) -> Self {
        Self(Arc::new(Sealed { memory, _share: share }))
    }

    fn seal(file: File, len: usize, share: Option<QuotaShare>) -> Result<Self> {
        memfd::seal(&file, IMMUTABLE).map_err(|cause| Error::system("seal a blob", cause))?;
        Self::open(file, len, share)
    }

    fn open(file: File, len: usize, share: Option<QuotaShare>) -> Result<Self> {
        if !memfd::is_sealed(&file, IMMUTABLE, len) {
            let cause = format!("a blob is not a write-sealed memfd of {len} bytes");
            return Err(Error::new(Code::Invalid, cause));
        }
        let load = || {
            if len <= SMALL_BLOB {
                let mut bytes = AlignedBytes::zeroed(len);
                return file.read_exact_at(&mut bytes, 0).map(|()| Memory::Small(bytes));
            }
            memfd::reserve_if_needed(&file, len)?;
            Ok(Memory::Mapped(Mapping::read_only(&file, len)?, KeptFile::new(file)))
        };
        Ok(Self::of(load().map_err(|cause| Error::system("map a blob", cause))?, share))
    }
}

impl KeptFile {
    /// Keeps `file`, or closes it if blobs hold their share of the descriptors already.
    fn new(file: File) -> Option<Self> {
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let is_within_share = KEPT_FILES.fetch_add(1, Relaxed) < limit / DESCRIPTOR_SHARE;
        Some(Self(Checked::new(file))).filter(|_| is_within_share)
    }
}

impl Drop for KeptFile {
    fn drop(&mut self) {
        KEPT_FILES.fetch_sub(1, Relaxed);
    }
}

/// A memfd for a blob, with no page yet.
fn create(len: usize) -> Result<File> {
    memfd::create_sparse(c"ringport-blob", len).map_err(|cause| cannot_allocate(len, cause))
}

fn cannot_allocate(len: usize, cause: io::Error) -> Error {
    Error::system(format_args!("allocate a blob of {len} bytes"), cause)
}

impl Attachment for Sealed {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        let Memory::Mapped(_, Some(KeptFile(file))) = &self.memory else { return None };
        file.get().map(File::as_fd)
    }

    fn bytes(&self) -> &[u8] {
        match &self.memory {
            Memory::Small(bytes) => bytes,
            // SAFETY: the seals, which can never be removed, forbid every change to the memory.
            Memory::Mapped(map, _) => unsafe { map.bytes() },
        }
    }
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.bytes()
    }
}

impl AsRef<[u8]> for Blob {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Blob({} bytes)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::mapping::HUGE_PAGE;
    use super::*;

    #[test]
    fn a_sealed_blob_keeps_its_bytes_and_refuses_changes() {
        let mut blob = BlobMut::new(SMALL_BLOB + 1).unwrap();
        blob[..5].copy_from_slice(b"hello");
        let blob = blob.seal().unwrap();
        let file = File::from(blob.0.descriptor().unwrap().try_clone_to_owned().unwrap());
        assert!(file.write_at(b"j", 0).is_err());
        assert!(file.set_len(1).is_err());
        assert_eq!(&blob[..5], b"hello");
    }

    #[test]
    fn a_blob_may_be_empty() {
        assert!(BlobMut::new(0).unwrap().seal().unwrap().is_empty());
        assert!(Blob::copy_from(&[]).unwrap().is_empty());
    }

    #[test]
    fn a_blob_of_any_kind_is_aligned_starts_as_zeros_and_keeps_its_bytes() {
        for len in [1, SMALL_BLOB, SMALL_BLOB + 1, HUGE_PAGE - 1, HUGE_PAGE, 2 * HUGE_PAGE + 1] {
            let bytes: Vec<_> = (0..len).map(|index| (index % 251) as u8).collect();
            let mut blob = BlobMut::new(len).unwrap();
            assert!(blob.iter().all(|&byte| byte == 0) && blob.as_ptr().addr().is_multiple_of(64));
            blob.copy_from_slice(&bytes);
            assert!(*blob.seal().unwrap() == *bytes);
            assert!(*Blob::copy_from(&bytes).unwrap() == *bytes);
        }
    }

    #[test]
    fn a_blob_larger_than_the_address_space_is_refused() {
        for len in [1 << 62, usize::MAX] {
            assert!(BlobMut::new(len).unwrap_err().message().contains("allocate a blob"));
        }
    }

    #[test]
    fn memory_that_could_still_change_is_not_borrowed() {
        let refusal = |file, len| Blob::open(file, len, None).unwrap_err().code();
        let sealed = |seals| {
            let file = create(8).unwrap();
            memfd::seal(&file, seals).unwrap();
            file
        };
        assert_eq!(refusal(sealed(FIXED_SIZE), 8), Code::Invalid);
        assert_eq!(refusal(sealed(FIXED_SIZE | SealFlag::F_SEAL_FUTURE_WRITE), 8), Code::Invalid);
        assert_eq!(refusal(sealed(SealFlag::F_SEAL_WRITE), 8), Code::Invalid);
        assert_eq!(refusal(sealed(IMMUTABLE), 9), Code::Invalid);
        assert_eq!(refusal(tempfile::tempfile().unwrap(), 0), Code::Invalid);
    }
}
