//! Running Python on ringport's threads, up to the moment at which the interpreter exits.
//!
//! CPython ends a thread that asks for the GIL during finalization by unwinding its stack, and
//! crashes if it asks any later. So no thread may start to ask once `atexit` has set a flag, and
//! one that is already running Python is put to sleep instead of being unwound.

use std::cell::OnceCell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

// A guard adds to the count and then reads the flag, and `before_exit` sets the flag and then reads
// the count. It takes `SeqCst` for one of them to see the other's write.
static IS_EXITING: AtomicBool = AtomicBool::new(false);
static GUARD_COUNT: AtomicUsize = AtomicUsize::new(0);

/// The interpreter does not begin to finalize while one of these exists.
struct FinalizationGuard;

impl FinalizationGuard {
    /// `None` if the interpreter is exiting.
    fn new() -> Option<Self> {
        GUARD_COUNT.fetch_add(1, SeqCst);
        Some(Self).filter(|_| !IS_EXITING.load(SeqCst))
    }
}

impl Drop for FinalizationGuard {
    fn drop(&mut self) {
        GUARD_COUNT.fetch_sub(1, SeqCst);
    }
}

/// Keeps a thread's Python state from one call to the next. Making it anew costs more than a
/// request does, and would lose the handler's `threading.local` values.
struct KeptThreadState(ffi::PyGILState_STATE);

impl KeptThreadState {
    fn new(_: Python<'_>) -> Self {
        // SAFETY: the interpreter is running. With the GIL held, this only counts one more user.
        unsafe { ffi::PyGILState_Ensure() };
        Self(ffi::PyGILState_STATE::PyGILState_UNLOCKED)
    }
}

impl Drop for KeptThreadState {
    fn drop(&mut self) {
        let Some(_guard) = FinalizationGuard::new() else { return };
        // SAFETY: the guard keeps the interpreter running, and this thread's state with it.
        let state = unsafe { ffi::PyGILState_GetThisThreadState() };
        // SAFETY: the thread is ending, so it does not have the GIL.
        unsafe { ffi::PyEval_RestoreThread(state) };
        // SAFETY: the thread has the GIL. It is the state's last user, so this frees both.
        unsafe { ffi::PyGILState_Release(self.0) };
    }
}

/// Like [`with_gil`], for one of the server's threads, which keeps its Python state until it ends.
pub(crate) fn with_gil_keeping_state<T>(work: impl FnOnce(Python<'_>) -> Option<T>) -> Option<T> {
    thread_local! {
        static THREAD_STATE: OnceCell<KeptThreadState> = const { OnceCell::new() };
    }
    with_gil(|py| {
        THREAD_STATE.with(|state| _ = state.get_or_init(|| KeptThreadState::new(py)));
        work(py)
    })
}

/// Runs `work` with the GIL on any thread, unless the interpreter is exiting.
pub(crate) fn with_gil<T>(work: impl FnOnce(Python<'_>) -> Option<T>) -> Option<T> {
    let guard = FinalizationGuard::new()?;
    Python::attach(|py| {
        drop(guard);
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

/// Stops threads from asking for the GIL, and waits for those that have begun to.
#[pyfunction]
pub(crate) fn before_exit(py: Python<'_>) {
    IS_EXITING.store(true, SeqCst);
    py.detach(|| {
        while GUARD_COUNT.load(SeqCst) > 0 {
            thread::yield_now();
        }
    });
}

/// Resets the count of guards, whose threads do not exist in a forked child.
#[pyfunction]
pub(crate) fn after_fork() {
    GUARD_COUNT.store(0, SeqCst);
}
