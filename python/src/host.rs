//! What the package's threads and waits take over from the interpreter and from its libraries.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::PyDict;
use ringport_common::sync::lock;
use ringport_ipc::host::{self, SignalMask};

use crate::interpreter;

/// Gives the threads that start from now on at least `threading.stack_size()`.
pub(crate) fn adopt_stack_size(_: Python<'_>) {
    unsafe extern "C" {
        // To call `threading.stack_size()` would also reset it.
        fn PyThread_get_stacksize() -> usize;
    }
    // SAFETY: this thread has the GIL.
    host::set_language_stack(unsafe { PyThread_get_stacksize() });
}

/// The Python function that waits for an operation under gevent or eventlet, if this thread has
/// greenlets that a blocking wait would stall.
#[inline]
pub(crate) fn greenlet_wait_function(py: Python<'_>) -> PyResult<Option<Bound<'_, PyAny>>> {
    static MODULES: PyOnceLock<Py<PyDict>> = PyOnceLock::new();
    static LOOKUP: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let modules = MODULES.import(py, "sys", "modules")?;
    if host::is_own_thread() || !modules.contains(pyo3::intern!(py, "greenlet"))? {
        return Ok(None);
    }
    let lookup = LOOKUP.import(py, "ringport._green", "greenlet_wait_function")?;
    let wait = interpreter::call(lookup, ())?;
    Ok(Some(wait).filter(|wait| !wait.is_none()))
}

/// Blocks every signal on this thread for the length of a `with` block.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct BlockedSignals(Mutex<Option<SignalMask>>);

#[pymethods]
impl BlockedSignals {
    #[new]
    fn new() -> Self {
        Self(Mutex::default())
    }

    fn __enter__(&self) {
        *lock(&self.0) = Some(SignalMask::block_all());
    }

    #[pyo3(signature = (_kind, _error, _traceback, /))]
    fn __exit__(&self, _kind: Py<PyAny>, _error: Py<PyAny>, _traceback: Py<PyAny>) {
        *lock(&self.0) = None;
    }
}

impl Drop for BlockedSignals {
    /// An exiting interpreter frees a sleeping thread's objects on another thread, whose mask this is not.
    fn drop(&mut self) {
        std::mem::forget(lock(&self.0).take());
    }
}
