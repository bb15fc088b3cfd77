//! The bytes of any object that has the buffer protocol.

use std::ffi::{CStr, c_char};
use std::ops::Deref;
use std::slice;

use pyo3::exceptions::PyTypeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyMemoryView, PyString};

use crate::gil::DropWithGil;

/// Bytes that can be read without the GIL. As with `socket.send`, the owner must not change them
/// meanwhile. They are in C order, and copied only if the object is not contiguous.
pub(crate) enum Buffer {
    Bytes(DropWithGil<PyBackedBytes>),
    Exported(DropWithGil<Export>),
}

/// Boxed, because an exporter may keep pointers into the struct.
pub(crate) struct Export(Box<ffi::Py_buffer>);

// SAFETY: the memory stays put until the export is released, which `drop` does with the GIL.
unsafe impl Send for Export {}
// SAFETY: shared references only read.
unsafe impl Sync for Export {}

impl FromPyObject<'_, '_> for Buffer {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if let Ok(bytes) = object.cast::<PyBytes>() {
            return Ok(Self::Bytes(DropWithGil::new(bytes.to_owned().into())));
        }
        // SAFETY: the object is alive, and this thread has the GIL.
        if unsafe { ffi::PyObject_CheckBuffer(object.as_ptr()) } == 0 {
            let hint = if object.is_instance_of::<PyString>() { "; encode it first" } else { "" };
            let found = object.get_type().name()?;
            return Err(PyTypeError::new_err(format!(
                "expected bytes or another buffer, not {found}{hint}"
            )));
        }
        let export = Export::of(&object)?;
        if export.holds_objects() {
            let cause =
                "an array of Python objects holds only their addresses; give it a plain dtype";
            return Err(PyTypeError::new_err(cause));
        }
        if export.is_contiguous() {
            return Ok(Self::Exported(DropWithGil::new(export)));
        }
        PyMemoryView::from(&object)?.call_method0("tobytes")?.extract()
    }
}

impl Export {
    fn of(object: &Bound<'_, PyAny>) -> PyResult<Self> {
        let mut view = Box::new(ffi::Py_buffer::new());
        // SAFETY: the object is alive, this thread has the GIL, and `view` is there to be filled.
        match unsafe { ffi::PyObject_GetBuffer(object.as_ptr(), &mut *view, ffi::PyBUF_FULL_RO) } {
            0 => Ok(Self(view)),
            _ => Err(PyErr::fetch(object.py())),
        }
    }

    fn is_contiguous(&self) -> bool {
        // SAFETY: the view has been filled.
        unsafe { ffi::PyBuffer_IsContiguous(&*self.0, b'C' as c_char) != 0 }
    }

    /// Whether the format has the type `O`. What stands between two colons is a field's name.
    fn holds_objects(&self) -> bool {
        if self.0.format.is_null() {
            return false;
        }
        // SAFETY: a format is a C string that lasts as long as the export.
        let format = unsafe { CStr::from_ptr(self.0.format) }.to_bytes();
        format.split(|&byte| byte == b':').step_by(2).any(|types| types.contains(&b'O'))
    }
}

/// Raises what sending `object` would.
#[pyfunction]
pub(crate) fn check_buffer(object: &Bound<'_, PyAny>) -> PyResult<()> {
    object.extract::<Buffer>().map(drop)
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Exported(export) if export.0.len == 0 => &[],
            // SAFETY: a contiguous buffer is `len` bytes, for as long as it is exported.
            Self::Exported(export) => unsafe {
                slice::from_raw_parts(export.0.buf.cast(), export.0.len as usize)
            },
        }
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        // SAFETY: the view was filled by `PyObject_GetBuffer`, and is released once.
        Python::try_attach(|_| unsafe { ffi::PyBuffer_Release(&mut *self.0) });
    }
}
