//! The server's end of a session, under limits small enough to be reached.

use std::cell::RefCell;
use std::task::Waker;
use std::time::{Duration, Instant};

use ringport_endpoint::Server;
use ringport_endpoint::harness::{Harness, Next, Stepper};
use ringport_wire::extension::Extensions;
use ringport_wire::frame::Shutdown;
use ringport_wire::handshake::Hello;
use ringport_wire::limits::Limits;
use ringport_wire::link::{Halves, LinkKind};
use ringport_wire::{Result, Token};

use crate::services;

/// The server's token.
pub const TOKEN: &str = "sesame";
/// Bytes in each ring.
pub const RING_SIZE: u32 = 4096;
/// Steps within which a session whose peer has gone must be vacant. No input has as many frames.
const LAST_STEPS: usize = 100_000;

thread_local! {
    static SERVER: RefCell<Harness> = RefCell::new(server());
}

fn server() -> Harness {
    let mut limits = Limits::default();
    (limits.max_requests, limits.max_message, limits.stream_window) = (8, 4000, 4096);
    // The least at which a session gets a lane.
    (limits.session_memory, limits.ring_size) = (16 * 4096, RING_SIZE as usize);
    (limits.max_blobs, limits.max_blob_bytes) = (2, 1000);
    let builder = Server::builder().limits(limits).token(Token::new(TOKEN).unwrap());
    Harness::new(services::add(builder)).unwrap()
}

/// A session that the fuzzer is the client of.
pub struct Session {
    stepper: Stepper,
    now: Instant,
}

impl Session {
    /// A session for `hello`, if the server lets it in.
    pub fn admit(hello: Hello, link: LinkKind, halves: Halves) -> Result<Self> {
        let admit = |server: &mut Harness| server.admit(hello, link, halves, Waker::noop().clone());
        SERVER.with_borrow_mut(admit).map(|(stepper, _)| Self { stepper, now: Instant::now() })
    }

    /// A session for a client that has the token.
    pub fn open(link: LinkKind, halves: Halves) -> Self {
        let mut hello = Hello { token: Token::new(TOKEN).ok(), ..Hello::default() };
        Extensions::ALL.add_to(&mut hello.extensions);
        Self::admit(hello, link, halves).unwrap()
    }

    /// Lets the server do what `choice` says, which is usually to take some steps.
    pub fn act(&mut self, choice: u8) {
        match choice {
            253 => self.now += Duration::from_secs(1),
            254 => self.stepper.shut_down(Shutdown::Graceful),
            255 => self.stepper.shut_down(Shutdown::Forceful),
            steps => (0..=steps % 16).for_each(|_| _ = self.step()),
        }
    }

    fn step(&mut self) -> Next {
        self.stepper.wake(true);
        let next = self.stepper.step(self.now);
        services::advance();
        next
    }

    /// Checks that nothing is left of the session, now that its peer has gone.
    pub fn finish(mut self) {
        let is_vacant = (0..LAST_STEPS).any(|_| self.step() == Next::Never);
        let info = self.stepper.info();
        assert!(is_vacant && info.state == "vacant", "the session does not end: {info:?}");
        assert!(!self.stepper.holds_memory(), "a vacant session holds memory");
        SERVER.with_borrow(|server| while server.take_visit().is_some() {});
    }
}
