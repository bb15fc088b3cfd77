//! A value of the graph, as an object with the buffer protocol.

use std::ffi::c_int;

use pyo3::ffi;
use pyo3::prelude::*;
use ringport::graph::{self, Content, Type};

use crate::blob::Attachment;
use crate::error::OrRaise;
use crate::gil;

/// Bytes past which a value travels as a blob. One that is made as a blob is copied only once.
const BLOB_THRESHOLD: usize = 256 << 10;

#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Value(pub(super) graph::Value);

#[pymethods]
impl Value {
    #[classattr]
    const BLOB_THRESHOLD: usize = BLOB_THRESHOLD;

    /// Fails unless `data` is of the type `kind`.
    #[new]
    fn new(py: Python<'_>, data: &Bound<'_, PyAny>, kind: &str) -> PyResult<Self> {
        let (kind, data) = (kind.parse().or_raise(py)?, Attachment::of(data)?);
        let value = gil::detach(py, || {
            let bytes = match data {
                Attachment::ToCopy(bytes) if bytes.len() <= BLOB_THRESHOLD => {
                    graph::Value::bytes(&*bytes)
                }
                long => long.into_blob()?.into(),
            };
            match kind {
                // `convert` would strip a newline from the end of the string.
                Type::Str => bytes.as_str().map(Into::into),
                kind => bytes.convert(kind),
            }
        });
        value.map(Self).or_raise(py)
    }

    #[staticmethod]
    fn deep(py: Python<'_>, members: Vec<(String, PyRef<'_, Self>)>) -> PyResult<Self> {
        let members = members.into_iter().map(|(name, member)| (name, member.0.clone()));
        graph::Value::deep(members).map(Self).or_raise(py)
    }

    fn content(&self) -> (&'static str, String) {
        content_parts(&self.0.content())
    }

    fn as_json(&self, py: Python<'_>) -> PyResult<Self> {
        py.detach(|| self.0.convert(Type::Json)).map(Self).or_raise(py)
    }

    /// Each member of a deep value, or its type and its checksum if the bytes are not here.
    fn members(&self, py: Python<'_>) -> PyResult<Vec<(String, DeepMember)>> {
        let member = |(name, content)| match self.0.member_with(content) {
            Ok(value) => (name, DeepMember::Here(Self(value))),
            Err(_) => (name, DeepMember::Elsewhere(content_parts(&content))),
        };
        py.detach(|| self.0.members().map(|all| all.into_iter().map(member).collect())).or_raise(py)
    }

    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        this.get().0.tolerate_writes();
        let bytes = this.get().0.as_bytes();
        let (start, len) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as isize);
        // SAFETY: Python gave us `view`. It is read-only and keeps `this` alive, whose bytes
        // neither change nor move.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, 1, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}

#[derive(IntoPyObject)]
enum DeepMember {
    Here(Value),
    Elsewhere((&'static str, String)),
}

pub(super) fn content_parts(content: &Content) -> (&'static str, String) {
    (content.kind.name(), content.checksum.to_string())
}
