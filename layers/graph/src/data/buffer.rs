//! Bytes that are cheap to share.

use std::ops::Deref;
use std::sync::Arc;

use ringport_ipc::Blob;

/// Bytes that a buffer holds without an allocation.
const SHORT: usize = 22;

#[derive(Clone)]
pub(crate) enum Buffer {
    /// A length and the bytes, inline. Any integer fits, so arithmetic on cells allocates nothing.
    Short(u8, [u8; SHORT]),
    Heap(Arc<Vec<u8>>),
    /// Memory that other processes can map.
    Shared(Blob),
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
        }
    }
}
