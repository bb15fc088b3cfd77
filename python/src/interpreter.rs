//! Running Python on ringport's threads, up to the moment at which the interpreter exits.
//!
//! CPython ends a thread that asks for the GIL during finalization by unwinding its stack, and
//! crashes if it asks any later. So threads come in through a door that `atexit` shuts, and one
//! that is already inside is put to sleep instead of being unwound.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

// Each side writes its own and then reads the other's, which takes `SeqCst`.
static IS_SHUT: AtomicBool = AtomicBool::new(false);
static IN_DOORWAY: AtomicUsize = AtomicUsize::new(0);

/// The interpreter does not begin to finalize while one of these exists.
struct Doorway;

impl Doorway {
    fn enter() -> Option<Self> {
        IN_DOORWAY.fetch_add(1, SeqCst);
        Some(Self).filter(|_| !IS_SHUT.load(SeqCst))
    }
}

impl Drop for Doorway {
    fn drop(&mut self) {
        IN_DOORWAY.fetch_sub(1, SeqCst);
    }
}

/// Keeps a thread's Python state from one call to the next. Making it anew costs more than a
/// request does, and would lose the handler's `threading.local` values.
struct Residence(ffi::PyGILState_STATE);

impl Residence {
    /// Call it with the GIL.
    fn take_up(_: Python<'_>) -> Self {
        // SAFETY: the interpreter is running. With the GIL held, this only counts one more user.
        unsafe { ffi::PyGILState_Ensure() };
        Self(ffi::PyGILState_STATE::PyGILState_UNLOCKED)
    }
}

impl Drop for Residence {
    fn drop(&mut self) {
        let Some(_doorway) = Doorway::enter() else { return };
        // SAFETY: the doorway keeps the interpreter running, and this thread's state with it.
        let state = unsafe { ffi::PyGILState_GetThisThreadState() };
        // SAFETY: the thread is ending, so it does not have the GIL.
        unsafe { ffi::PyEval_RestoreThread(state) };
        // SAFETY: it has now. As the last user's, this call frees the state and the GIL.
        unsafe { ffi::PyGILState_Release(self.0) };
    }
}

/// Runs `work` with the GIL on one of the server's threads, unless the interpreter is exiting.
pub(crate) fn enter<T>(work: impl FnOnce(Python<'_>) -> Option<T>) -> Option<T> {
    thread_local! {
        static RESIDENCE: std::cell::OnceCell<Residence> = const { std::cell::OnceCell::new() };
    }
    visit(|py| {
        RESIDENCE.with(|residence| _ = residence.get_or_init(|| Residence::take_up(py)));
        work(py)
    })
}

/// Like [`enter`], on any thread, and leaves nothing behind.
pub(crate) fn visit<T>(work: impl FnOnce(Python<'_>) -> Option<T>) -> Option<T> {
    let doorway = Doorway::enter()?;
    Python::attach(|py| {
        drop(doorway);
        work(py)
    })
}

/// Calls `function`, and never returns if the interpreter ends this thread meanwhile. Every
/// function that is written in Python must be called through this.
pub(crate) fn call<'py>(
    function: &Bound<'py, PyAny>,
    arguments: impl IntoPyObject<'py, Output = Bound<'py, PyTuple>, Error: Into<PyErr>>,
) -> PyResult<Bound<'py, PyAny>> {
    unsafe extern "C-unwind" {
        fn PyObject_CallObject(
            function: *mut ffi::PyObject,
            arguments: *mut ffi::PyObject,
        ) -> *mut ffi::PyObject;
    }
    struct SleepIfUnwound;
    impl Drop for SleepIfUnwound {
        fn drop(&mut self) {
            loop {
                thread::park();
            }
        }
    }

    let (py, arguments) =
        (function.py(), arguments.into_pyobject(function.py()).map_err(Into::into)?);
    let guard = SleepIfUnwound;
    // SAFETY: both objects are alive, and this thread has the GIL.
    let result = unsafe { PyObject_CallObject(function.as_ptr(), arguments.as_ptr()) };
    std::mem::forget(guard);
    // SAFETY: the result is a new reference, or null with an exception set.
    unsafe { Bound::from_owned_ptr_or_err(py, result) }
}

/// Ends a child that was forked in a handler and has left it, as if its one thread had ended.
/// What lies further up the stack is the parent's server.
pub(crate) fn end_forked_child(py: Python<'_>, exception: Option<PyErr>) -> ! {
    let exception = exception.map(|exception| exception.into_value(py));
    let _ =
        py.import("ringport._services").and_then(|it| it.call_method1("exit_child", (exception,)));
    std::process::abort()
}

/// Shuts the door.
#[pyfunction]
pub(crate) fn before_exit(py: Python<'_>) {
    IS_SHUT.store(true, SeqCst);
    py.detach(|| {
        while IN_DOORWAY.load(SeqCst) > 0 {
            thread::yield_now();
        }
    });
}

/// The threads that were in the doorway do not exist in a child.
#[pyfunction]
pub(crate) fn after_fork() {
    IN_DOORWAY.store(0, SeqCst);
}
