//! A blob that is being filled.

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::{fmt, io};

use ringport_wire::limits::SMALL_BLOB;
use ringport_wire::{Error, Result};

use super::mapping::{Mapping, prefer_huge_pages};
use super::{AlignedBytes, Blob, IMMUTABLE, Memory, cannot_allocate, create};
use crate::fork::Checked;
use crate::host::ReservedStdio;
use crate::memfd;

/// A blob that is being filled. It derefs to `[u8]` and starts as zeros.
///
/// ```
/// # use ringport_ipc::BlobMut;
/// let mut image = BlobMut::new(1 << 20)?;
/// image[..3].copy_from_slice(&[1, 2, 3]);
///
/// let blob = image.seal()?;
/// assert_eq!(blob.len(), 1 << 20);
/// assert_eq!(blob[..4], [1, 2, 3, 0]);
/// # Ok::<(), ringport_wire::Error>(())
/// ```
pub struct BlobMut(Storage);

enum Storage {
    Small(AlignedBytes),
    /// Writes reach the file.
    Shared(Mapping, Checked<File>),
    /// Writes stay in the mapping. The blob, if there is one, has the pages that it started with.
    Private(Mapping, Option<Blob>),
}

impl BlobMut {
    /// Allocates `len` bytes.
    pub fn new(len: usize) -> Result<Self> {
        if len <= SMALL_BLOB {
            return Ok(Self(Storage::Small(AlignedBytes::zeroed(len))));
        }
        let file = create(len)?;
        prefer_huge_pages(&file, len).map_err(|cause| cannot_allocate(len, cause))?;
        Self::map(file, len)
    }

    pub(super) fn map(file: File, len: usize) -> Result<Self> {
        let map = memfd::reserve(&file, len).and_then(|()| Mapping::writable(&file, len));
        let map = map.map_err(|cause| cannot_allocate(len, cause))?;
        Ok(Self(Storage::Shared(map, Checked::new(file))))
    }

    /// Makes the bytes immutable, for this process and every other, so that they can be sent.
    pub fn seal(self) -> Result<Blob> {
        let len = self.len();
        match self.0 {
            Storage::Small(bytes) => Ok(Blob::of(Memory::Small(bytes), None)),
            Storage::Shared(map, file) if file.get().is_some() => {
                drop(map);
                let closed = || Error::system("seal a blob", io::ErrorKind::NotFound);
                seal_or_copy(file.into_inner().ok_or_else(closed)?, len)
            }
            other => Self(other).snapshot(),
        }
    }

    /// Like [`BlobMut::seal`], for a binding that cannot know when the last pointer to the memory
    /// has gone. That stays writable at its address, and later writes go into the next snapshot.
    ///
    /// A large blob is not copied unless it has been written to since its first snapshot.
    #[doc(hidden)]
    pub fn snapshot(&mut self) -> Result<Blob> {
        let (len, file) = (self.len(), self.own_file()?);
        if let (Storage::Shared(map, _), Some(file)) = (&mut self.0, file) {
            map.make_private(&file).map_err(|cause| Error::system("seal a blob", cause))?;
            let sealed = seal_or_copy(file, len);
            self.0 = match std::mem::replace(&mut self.0, Storage::Small(AlignedBytes::zeroed(0))) {
                Storage::Shared(map, _) => Storage::Private(map, sealed.as_ref().ok().cloned()),
                other => other,
            };
            return sealed;
        }
        match &self.0 {
            Storage::Private(map, Some(blob))
                if !map.has_own_pages().unwrap_or_else(|| **self != **blob) =>
            {
                Ok(blob.clone())
            }
            _ => Blob::copy_from(self),
        }
    }

    /// A duplicate descriptor of the file behind a shared mapping. It is `None` for other storage,
    /// and in a forked child that has closed the file.
    fn own_file(&self) -> Result<Option<File>> {
        let Storage::Shared(_, file) = &self.0 else { return Ok(None) };
        let clone = file.get().map(|file| ReservedStdio::during(|| file.try_clone()));
        clone.transpose().map_err(|cause| Error::system("seal a blob", cause))
    }
}

/// Seals `file`, which this process no longer has mapped for writing.
fn seal_or_copy(file: File, len: usize) -> Result<Blob> {
    match memfd::seal(&file, IMMUTABLE) {
        Ok(()) => Blob::open(file, len, None),
        // A child that was forked meanwhile still has the writable mapping.
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
            let map =
                Mapping::read_only(&file, len).map_err(|cause| cannot_allocate(len, cause))?;
            // SAFETY: the file has all the bytes. A child that writes meanwhile changes which are copied.
            Blob::copy_from(unsafe { map.bytes() })
        }
        Err(cause) => Err(Error::system("seal a blob", cause)),
    }
}

impl Deref for BlobMut {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Small(bytes) => bytes,
            // SAFETY: nobody else has the descriptor until the file is sealed against changes.
            Storage::Shared(map, _) | Storage::Private(map, _) => unsafe { map.bytes() },
        }
    }
}

impl DerefMut for BlobMut {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Storage::Small(bytes) => bytes,
            // SAFETY: as in `deref`, and the mapping is writable.
            Storage::Shared(map, _) | Storage::Private(map, _) => unsafe { map.bytes_mut() },
        }
    }
}

impl fmt::Debug for BlobMut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlobMut({} bytes)", self.len())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use memmap2::MmapOptions;

    use super::*;

    const LARGE: usize = SMALL_BLOB + 1;

    #[test]
    fn a_writable_mapping_elsewhere_makes_sealing_copy() {
        let mut blob = BlobMut::new(LARGE).unwrap();
        blob[..3].copy_from_slice(b"abc");
        let original = blob.own_file().unwrap().unwrap();
        let _elsewhere = MmapOptions::new().map_raw(&original).unwrap();
        let blob = blob.seal().unwrap();
        original.write_all_at(b"xyz", 0).unwrap();
        assert_eq!(&blob[..3], b"abc");
    }

    #[test]
    fn a_snapshot_leaves_the_memory_in_place_and_copies_only_after_a_write() {
        for len in [3, LARGE, 5 << 20] {
            let mut draft = BlobMut::new(len).unwrap();
            draft[len - 1] = 1;
            let (address, first) = (draft.as_ptr(), draft.snapshot().unwrap());
            assert_eq!((draft.as_ptr(), draft[len - 1]), (address, 1));
            assert_eq!(draft.snapshot().unwrap().as_ptr() == first.as_ptr(), len > SMALL_BLOB);
            draft[len - 1] = 2;
            assert_eq!((first[len - 1], draft.snapshot().unwrap()[len - 1]), (1, 2));
        }
    }

    #[test]
    fn the_pages_are_reserved_before_they_are_touched() {
        let file = memfd::create(c"test", LARGE).unwrap();
        assert!(
            std::os::unix::fs::MetadataExt::blocks(&file.metadata().unwrap()) * 512 > LARGE as u64
        );
    }
}
