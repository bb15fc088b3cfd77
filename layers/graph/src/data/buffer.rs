//! Bytes that are cheap to share.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use memmap2::{Mmap, UncheckedAdvice};
use ringport_ipc::Blob;

use crate::limits::{CHUNK, STREAMED};

/// Bytes that a buffer holds without an allocation.
const SHORT: usize = 22;

#[derive(Clone)]
pub(crate) enum Buffer {
    /// A length and the bytes, inline. Any integer fits, so arithmetic on cells allocates nothing.
    Short(u8, [u8; SHORT]),
    Heap(Arc<Vec<u8>>),
    /// Memory that other processes can map.
    Shared(Blob),
    /// A file of the graph's own, whose pages take memory only once they are read.
    Mapped(Arc<Mmap>),
}

#[expect(unsafe_code, reason = "mapping a file")]
impl Buffer {
    /// Maps a file that no program writes to any more: one in the state folder, or one with no name.
    pub(crate) fn map(file: &File) -> io::Result<Self> {
        // SAFETY: Such a file is only ever replaced or unlinked, which leaves its pages as they are.
        Ok(Self::Mapped(Arc::new(unsafe { Mmap::map(file) }?)))
    }

    /// The bytes in pieces. The pages of a mapped piece are given back when the next is asked for.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        self[..].chunks(CHUNK).enumerate().map(move |(index, chunk)| {
            if let (Self::Mapped(map), Some(last)) = (self, index.checked_sub(1)) {
                // SAFETY: The mapping is shared and read-only, so its pages read the same afterwards.
                let _ = unsafe {
                    map.unchecked_advise_range(UncheckedAdvice::DontNeed, last * CHUNK, CHUNK)
                };
            }
            chunk
        })
    }

    /// What it counts as in a budget of memory.
    pub(crate) fn weight(&self) -> usize {
        if let Self::Mapped(_) = self { STREAMED as usize } else { self.len() }
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut short = [0; SHORT];
        let Some(start) = short.get_mut(..bytes.len()) else {
            return Self::Heap(Arc::new(bytes.to_vec()));
        };
        start.copy_from_slice(bytes);
        Self::Short(bytes.len() as u8, short)
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(mut bytes: Vec<u8>) -> Self {
        if bytes.len() <= SHORT {
            return bytes.as_slice().into();
        }
        // The memory budget counts lengths, so spare capacity would go uncounted.
        bytes.shrink_to_fit();
        Self::Heap(Arc::new(bytes))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(len, bytes) => &bytes[..usize::from(*len)],
            Self::Heap(bytes) => bytes,
            Self::Shared(blob) => blob,
            Self::Mapped(map) => map,
        }
    }
}
