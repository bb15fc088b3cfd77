//! Blobs, as objects with the buffer protocol.

use std::ffi::c_int;
use std::ptr;
use std::sync::Mutex;

use pyo3::exceptions::PyBufferError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyMemoryView, PyTuple};
use ringport::{BlobMut, Result};
use ringport_common::sync::lock;

use crate::buffer::Buffer;
use crate::error::{OrRaise, invalid};

/// Memory of `size` bytes that another process can map, so that sending it copies nothing.
///
/// It starts as zeros. Fill it through `memoryview(blob)`, or an array made of that, and let
/// those go. From its first send its views are read-only, and it can be sent any number of times.
#[pyclass(frozen, module = "ringport")]
pub(crate) struct Blob {
    memory: Memory,
    /// The memory stays at this address for as long as the object lives. NumPy's `ndarray(buffer=)`
    /// keeps a pointer and gives its view back, so no count of views tells when the last has gone.
    address: usize,
    len: usize,
    /// How many writable views there are, or `None` once no more are given out.
    writable_views: Mutex<Option<usize>>,
}

enum Memory {
    /// Its lock is taken only without the GIL.
    Own(Mutex<BlobMut>),
    Received(ringport::Blob),
}

#[pymethods]
impl Blob {
    #[new]
    fn new(py: Python<'_>, size: isize) -> PyResult<Self> {
        let len = usize::try_from(size).map_err(|_| invalid("a blob's size cannot be negative"));
        let mut blob = len.and_then(|len| py.detach(|| BlobMut::new(len))).or_raise(py)?;
        let (address, len) = (blob.as_mut_ptr().expose_provenance(), blob.len());
        Ok(Self { memory: Memory::Own(blob.into()), address, len, writable_views: Some(0).into() })
    }

    fn __len__(&self) -> usize {
        self.len
    }

    fn __repr__(&self) -> String {
        format!("<ringport.Blob of {} bytes>", self.len)
    }

    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let Self { address, len, writable_views, .. } = this.get();
        let is_read_only = lock(writable_views).as_mut().map(|views| *views += 1).is_none();
        let (start, len) = (ptr::with_exposed_provenance_mut(*address), *len as isize);
        // SAFETY: Python gave us `view`. It keeps `this` alive, and with that the memory.
        match unsafe {
            ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, is_read_only.into(), flags)
        } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }

    unsafe fn __releasebuffer__(&self, _view: *mut ffi::Py_buffer) {
        if let Some(views) = &mut *lock(&self.writable_views) {
            *views -= 1;
        }
    }
}

impl Blob {
    fn received(blob: &ringport::Blob) -> Self {
        blob.tolerate_writes();
        let (address, len) = (blob.as_ptr().expose_provenance(), blob.len());
        Self { memory: Memory::Received(blob.clone()), address, len, writable_views: None.into() }
    }

    /// A snapshot of the bytes to send. It fails while a writable view exists, and no more of
    /// those are given out afterwards.
    fn seal(&self, py: Python<'_>) -> PyResult<ringport::Blob> {
        let blob = match &self.memory {
            Memory::Received(blob) => return Ok(blob.clone()),
            Memory::Own(blob) => blob,
        };
        lock(&self.writable_views).take_if(|views| *views == 0);
        if lock(&self.writable_views).is_some() {
            let cause =
                "the blob is still open for writing; `del` or release its arrays and memoryviews";
            return Err(PyBufferError::new_err(cause));
        }
        py.detach(|| lock(blob).snapshot()).or_raise(py)
    }
}

/// Something to attach to a request or a reply.
pub(crate) enum Attachment {
    Blob(ringport::Blob),
    ToCopy(Buffer),
}

impl Attachment {
    /// The attachments in `blobs`, if there are any.
    pub(crate) fn gather(blobs: Option<&Bound<'_, PyTuple>>) -> PyResult<Vec<Self>> {
        blobs.into_iter().flatten().map(|object| Self::of(&object)).collect()
    }

    pub(crate) fn of(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        if let Ok(blob) = object.cast::<Blob>() {
            return blob.get().seal(object.py()).map(Self::Blob);
        }
        let buffer: Buffer = object.extract()?;
        // A view of the whole of a blob that has arrived, or has been sent, is passed on as that blob.
        if object.is_instance_of::<PyMemoryView>()
            && let Ok(owner) = object.getattr("obj")?.cast::<Blob>()
            && let blob = owner.get()
            && (blob.address, blob.len) == (buffer.as_ptr().addr(), buffer.len())
            && lock(&blob.writable_views).is_none()
        {
            return blob.seal(object.py()).map(Self::Blob);
        }
        Ok(Self::ToCopy(buffer))
    }

    /// This may copy, so call it without the GIL.
    pub(crate) fn into_blob(self) -> Result<ringport::Blob> {
        match self {
            Self::Blob(blob) => Ok(blob),
            Self::ToCopy(buffer) => ringport::Blob::copy_from(&buffer),
        }
    }
}

/// A read-only memoryview of each blob.
pub(crate) fn views<'py>(
    py: Python<'py>,
    blobs: &[ringport::Blob],
) -> PyResult<Bound<'py, PyTuple>> {
    let view = |blob| PyMemoryView::from(Bound::new(py, Blob::received(blob))?.as_any());
    PyTuple::new(py, blobs.iter().map(view).collect::<PyResult<Vec<_>>>()?)
}
