//! A stage for sessions that does what a message tells it to, and the ways to run a client.
//!
//! An order such as `hold server incoming` is obeyed in that place and passed in the other three.

use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use ringport::pipeline::{Done, Kind, Stage, Stages};
use ringport::{Call, Client, Code, Error, LinkKind, Reply, Result};

use crate::support::*;

pub(super) const PLACES: [&str; 4] =
    ["client outgoing", "server incoming", "server outgoing", "client incoming"];

static HELD: Mutex<Vec<(Vec<u8>, Done)>> = Mutex::new(Vec::new());
static CLOSED: AtomicUsize = AtomicUsize::new(0);

/// On the link, each message has this at its end.
const MARK: u8 = b'!';

struct Probe {
    side: &'static str,
}

impl Probe {
    fn handle_message(&self, direction: &str, message: Vec<u8>, done: Done) {
        let says =
            |order| message.starts_with(format!("{order} {} {direction}", self.side).as_ref());
        if says("hold") {
            HELD.lock().unwrap().push((message, done));
        } else if says("fail") {
            // A code that would have callers wait on, if it reached them.
            done.finish(Err(Error::new(Code::WouldBlock, "as ordered")));
        } else if says("bloat") {
            done.finish(Ok(vec![0; 65 << 20]));
        } else {
            assert!(!says("panic"), "as ordered");
            done.finish(Ok(message));
        }
    }
}

impl Stage for Probe {
    fn outgoing(&mut self, mut message: Vec<u8>, done: Done) {
        message.push(MARK);
        self.handle_message("outgoing", message, done);
    }

    fn incoming(&mut self, mut message: Vec<u8>, done: Done) {
        assert_eq!(message.pop(), Some(MARK));
        self.handle_message("incoming", message, done);
    }

    fn close(&mut self) {
        CLOSED.fetch_add(1, SeqCst);
    }
}

pub(super) fn probe() -> Stages {
    let side = |is_server| if is_server { "server" } else { "client" };
    Kind::new("probe", move |setup| Ok(Probe { side: side(setup.is_server) })).required().into()
}

pub(super) fn serve_probed(link: LinkKind) -> Host {
    serve(link, services().stages(probe()))
}

pub(super) fn connect_probed(address: &str) -> Client {
    builder().stages(probe()).connect(address).unwrap()
}

/// Whether a probe in this process holds a message.
pub(super) fn is_holding() -> bool {
    !HELD.lock().unwrap().is_empty()
}

/// Lets go of the next message that a probe in this process holds.
pub(super) fn release() {
    await_that(is_holding);
    let (message, done) = HELD.lock().unwrap().remove(0);
    done.finish(Ok(message));
}

/// Probes that have been closed in this process.
pub(super) fn closed() -> usize {
    CLOSED.load(SeqCst)
}

/// Checks that this process uses next to no CPU for a while.
#[track_caller]
pub(super) fn assert_at_rest() {
    let used_ms = || {
        let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
        (usage.user_time() + usage.system_time()).num_milliseconds()
    };
    let mut used_in_a_while = (0..20).map(|_| {
        let before = used_ms();
        std::thread::sleep(Duration::from_millis(100));
        used_ms() - before
    });
    assert!(used_in_a_while.any(|used| used < 5), "the process spins");
}

pub(super) type Wait = fn(&Client, Call) -> Result<Reply>;

/// Blocking, async, and in an event loop.
pub(super) const WAITS: [Wait; 3] = [
    |_, call| call.wait(),
    |_, call| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(call.wait_async())
    },
    |client, mut call| drive(client, || call.try_wait()),
];

/// Turns an event loop until `attempt` stops giving `WOULD_BLOCK`.
pub(super) fn drive<T>(client: &Client, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut watched = [PollFd::new(client.event_fd()?, PollFlags::POLLIN)];
    loop {
        match attempt() {
            Err(error) if error.code() == Code::WouldBlock => {}
            outcome => return outcome,
        }
        let ready = poll(&mut watched, PollTimeout::try_from(PATIENCE).unwrap());
        assert_eq!(ready, Ok(1), "the loop was not woken");
        // If the session has ended, the next attempt says how.
        let _ = client.process_events();
    }
}
