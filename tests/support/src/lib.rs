//! A harness for tests with real processes.
//!
//! Each test runs in a process of its own, so it can count threads, descriptors and mappings. It
//! usually hosts the server, and starts clients from closures that capture nothing:
//!
//! ```ignore
//! on_both_links!(a_reply_can_come_late);
//!
//! fn a_reply_can_come_late(link: LinkKind) {
//!     let server = serve(link, services());
//!     let client = server.client(|client, _parent| {
//!         assert_eq!(client.call("manual", "ping").unwrap(), "pong");
//!     });
//!     let (_request, responder) = server.next_request();
//!     server.await_state("p1");
//!     responder.body("pong");
//!     client.join();
//! }
//! ```
//!
//! A test that hangs is killed with all that it started, and fails. The standard error of its
//! processes is shown as the test's own output.

#![allow(missing_docs, missing_debug_implementations, reason = "only tests use it")]

mod baseline;
mod host;
mod line;
mod log;
mod process;
pub mod resources;
mod supervisor;

use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake};
use std::thread;
use std::time::{Duration, Instant};

use ringport::{Code, Limits, Result};

pub use self::baseline::{Baseline, peak_resident_bytes};
pub use self::host::{
    Host, builder, connect, fresh_address, lasting_address, serve, serve_at, services, token,
};
pub use self::line::Line;
pub use self::log::Log;
pub use self::process::{Process, spawn};
pub use self::supervisor::{folder, supervise};

/// How long to wait for something that must happen.
pub const PATIENCE: Duration = Duration::from_secs(30);
/// A timeout for a wait that cannot succeed.
pub const BRIEFLY: Duration = Duration::from_millis(20);

/// Makes the tests `name::shm` and `name::tcp` of each `fn name(link: LinkKind)`.
#[macro_export]
macro_rules! on_both_links {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::link_test!($name, shm, SharedMemory);
            $crate::link_test!($name, tcp, Tcp);
        })+
    };
}

/// Makes the test `name::shm` alone.
#[macro_export]
macro_rules! on_shared_memory {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::link_test!($name, shm, SharedMemory);
        })+
    };
}

/// Makes the test `name::tcp` alone.
#[macro_export]
macro_rules! on_tcp {
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::link_test!($name, tcp, Tcp);
        })+
    };
}

#[macro_export]
macro_rules! link_test {
    ($name:ident, $test:ident, $link:ident) => {
        #[test]
        fn $test() {
            let path = concat!(module_path!(), "::", stringify!($test));
            $crate::supervise(path, |(), _| super::$name(ringport::LinkKind::$link));
        }
    };
}

/// Waits until `look` gives `expected`, and fails with what it gave last.
#[track_caller]
pub fn await_eq<T: PartialEq<U> + Debug, U: Debug>(mut look: impl FnMut() -> T, expected: U) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = look();
        if seen == expected {
            return;
        }
        assert!(Instant::now() < deadline, "waited for {expected:?}, and still see {seen:?}");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn await_that(condition: impl FnMut() -> bool) {
    await_eq(condition, true);
}

/// Runs `future` on this thread, with no runtime that ringport knows.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Unparker(thread::Thread);
    impl Wake for Unparker {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (waker, mut future) = (Arc::new(Unparker(thread::current())).into(), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => thread::park(),
        }
    }
}

/// The code of an outcome that must be an error.
#[track_caller]
pub fn code<T>(outcome: Result<T>) -> Code {
    outcome.map(drop).expect_err("this should have failed").code()
}

/// Checks that `outcome` is an error with this code, whose message contains `words`.
#[track_caller]
pub fn assert_fails<T>(outcome: Result<T>, code: Code, words: &str) {
    let error = outcome.map(drop).expect_err("this should have failed");
    assert!(error.code() == code && error.message().contains(words), "got {error:?}");
}

/// The default limits, after `change`.
pub fn limits(change: impl FnOnce(&mut Limits)) -> Limits {
    let mut limits = Limits::default();
    change(&mut limits);
    limits
}

/// Bytes that depend on `seed` and `len`, and do not repeat.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed((seed as u64) << 32 | len as u64).fill(&mut bytes);
    bytes
}
