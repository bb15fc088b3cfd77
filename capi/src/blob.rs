//! Buffers that change hands without a copy.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use crate::code::Status;
use crate::interop::{self, Bytes, Exclusive, guard, output, required};

/// Immutable bytes to attach to requests. Over shared memory the receiver maps the same pages.
pub struct Blob(pub ringport::Blob);

/// A blob that is being filled.
pub struct BlobMut(Exclusive<ringport::BlobMut>);

/// Makes a blob that holds a copy of `bytes`. To save that copy, fill a `ringport_blob_mut`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_blob_copy_from(
    bytes: Bytes,
    blob: Option<&mut MaybeUninit<Option<Box<Blob>>>>,
) -> Status {
    guard(|| {
        let blob = output(blob, "blob")?;
        // SAFETY: the header asks for readable bytes.
        let bytes = unsafe { bytes.get("bytes") }?;
        *blob = Some(Box::new(Blob(ringport::Blob::copy_from(bytes)?)));
        Ok(())
    })
}

/// The bytes of a blob.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_bytes(
    blob: Option<&Blob>,
    bytes: Option<&mut MaybeUninit<Bytes>>,
) -> Status {
    guard(|| {
        let bytes = output(bytes, "bytes")?;
        *bytes = Bytes::lend(&required(blob, "blob")?.0);
        Ok(())
    })
}

/// Frees a blob. Requests that it is attached to are not affected.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_free(blob: Option<Box<Blob>>) {
    interop::free(blob);
}

/// Allocates `len` bytes of zeros, to be filled and sealed.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_mut_new(
    len: usize,
    blob_mut: Option<&mut MaybeUninit<Option<Box<BlobMut>>>>,
) -> Status {
    guard(|| {
        let blob_mut = output(blob_mut, "blob_mut")?;
        let memory = Exclusive::new("blob_mut", ringport::BlobMut::new(len)?);
        *blob_mut = Some(Box::new(BlobMut(memory)));
        Ok(())
    })
}

/// Where to write the bytes, until they are sealed.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_mut_data(
    blob_mut: Option<&BlobMut>,
    data: Option<&mut MaybeUninit<*mut c_void>>,
) -> Status {
    guard(|| {
        let data = output(data, "data")?;
        *data = required(blob_mut, "blob_mut")?.0.with(|memory| Ok(memory.as_mut_ptr().cast()))?;
        Ok(())
    })
}

/// Moves the bytes, without a copy, to a blob that no process can change. This finishes `blob_mut`.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_mut_seal(
    blob_mut: Option<&BlobMut>,
    blob: Option<&mut MaybeUninit<Option<Box<Blob>>>>,
) -> Status {
    guard(|| {
        let blob = output(blob, "blob")?;
        let sealed = required(blob_mut, "blob_mut")?.0.consume(ringport::BlobMut::seal)?;
        *blob = Some(Box::new(Blob(sealed)));
        Ok(())
    })
}

/// Frees a `ringport_blob_mut`, sealed or not.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_blob_mut_free(blob_mut: Option<Box<BlobMut>>) {
    interop::free(blob_mut);
}
