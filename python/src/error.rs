//! Errors, on their way to Python.

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use ringport::{Code, Error};

use crate::{interpreter, metadata};

/// The exception for `error`, of the class that `ringport._errors` gives its code.
pub(crate) fn raise(py: Python<'_>, error: &Error) -> PyErr {
    static FROM_CODE: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let from_code = FROM_CODE.import(py, "ringport._errors", "from_code");
    let exception = from_code.and_then(|make| {
        let metadata = metadata::of_answer(py, error.headers(), error.trailers())?;
        interpreter::call(
            make,
            (error.code().number(), error.message(), error.may_have_run(), metadata),
        )
    });
    exception.map_or_else(|failure| failure, PyErr::from_value)
}

pub(crate) fn invalid(cause: impl Into<String>) -> Error {
    Error::new(Code::Invalid, cause.into())
}

pub(crate) trait OrRaise<T> {
    fn or_raise(self, py: Python<'_>) -> PyResult<T>;
}

impl<T> OrRaise<T> for ringport::Result<T> {
    fn or_raise(self, py: Python<'_>) -> PyResult<T> {
        self.map_err(|error| raise(py, &error))
    }
}
