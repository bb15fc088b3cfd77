//! `ulimit -f`, which binds memfds too, and kills a process that passes it.

use std::{io, ptr};

use nix::libc;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::signal::{SigSet, Signal};

use super::SignalMask;

/// Runs `work`, which may make files longer. Past the limit it gets `EFBIG`, and the host no
/// `SIGXFSZ`.
pub fn within_file_size_limit<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    if matches!(getrlimit(Resource::RLIMIT_FSIZE), Ok((RLIM_INFINITY, _))) {
        return work();
    }
    let _blocked = SignalMask::block_all();
    let outcome = work();
    if outcome.as_ref().is_err_and(|cause| cause.kind() == io::ErrorKind::FileTooLarge) {
        // The kernel sends the signal to the thread that wrote, where it now waits.
        let (signal, now) =
            (SigSet::from(Signal::SIGXFSZ), libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: both pointers are to live values, and the third argument may be null.
        unsafe { libc::sigtimedwait(signal.as_ref(), ptr::null_mut(), &raw const now) };
    }
    outcome
}
