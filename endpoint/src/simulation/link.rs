//! The links of a run: a made-up network, or the real rings.

use std::collections::VecDeque;
use std::fmt;
use std::net::Shutdown::Both;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_ipc::socket::{self, Socket};
use ringport_ipc::{Segment, link as shm};
use ringport_wire::frame::{HEADER_LEN, Header, Packed};
use ringport_wire::limits::{Limits, MAX_FRAME};
use ringport_wire::link::{Broken, Halves, LinkKind, Receiver, Sender, Sent, WaitFor};
use ringport_wire::{Bytes, Deadline, Error, Result, clock};
use socket2::{Domain, Type};

use super::dice::Dice;

pub(super) const MAX_DELAY: Duration = Duration::from_millis(5);
pub(super) const SERVER: usize = 0;
pub(super) const CLIENT: usize = 1;

pub(super) struct Link {
    pub(super) kind: LinkKind,
    /// What each side watches.
    pub(super) sockets: [Socket; 2],
    network: Option<Arc<Mutex<Network>>>,
}

#[derive(Debug)]
struct Network {
    /// By the side that reads it.
    pipes: [Pipe; 2],
    max_payload: usize,
    /// Descriptors pass. If not, frames are sometimes held back until a flush, as on TCP.
    is_local: bool,
    rng: fastrand::Rng,
}

/// One direction, and the sleep of its reader.
struct Pipe {
    frames: VecDeque<Frame>,
    /// Frames at the back that wait for a flush.
    unflushed: usize,
    bytes: usize,
    capacity: usize,
    delay: Duration,
    /// A frame has been refused since the reader last took one.
    is_full: bool,
    has_ended: bool,
    /// The reader sleeps, and whether it also wants room.
    sleep: Option<bool>,
    /// The reader's socket, and the other end, through which it is woken.
    bell: [Socket; 2],
    has_rung: bool,
    descriptor: Option<OwnedFd>,
}

struct Frame(Instant, Header, Vec<u8>, Option<OwnedFd>);

#[derive(Debug)]
struct Outlet(Arc<Mutex<Network>>, usize);
#[derive(Debug)]
struct Inlet(Arc<Mutex<Network>>, usize);

impl Link {
    /// A link, and the halves of each side.
    pub(super) fn new(dice: &mut Dice, limits: &Limits) -> (Self, [Halves; 2]) {
        if dice.one_in(4) {
            return Self::rings(limits.ring_size as u32);
        }
        let max_payload = dice.pick([16, 100, 1000]) * limits.max_message / 1000;
        let pipes = [SERVER, CLIENT].map(|_| Pipe {
            frames: VecDeque::new(),
            unflushed: 0,
            bytes: 0,
            capacity: dice.pick([0, 1, 4, 100]) * max_payload,
            delay: MAX_DELAY / dice.pick([1, 10, u32::MAX]),
            is_full: false,
            has_ended: false,
            sleep: None,
            bell: socket_pair(),
            has_rung: false,
            descriptor: None,
        });
        let sockets = pipes.each_ref().map(|pipe| Arc::clone(&pipe.bell[0]));
        let (is_local, rng) = (dice.one_in(2), fastrand::Rng::with_seed(dice.any()));
        let max_payload = max_payload.min(MAX_FRAME);
        let network = Arc::new(Mutex::new(Network { pipes, max_payload, is_local, rng }));
        let halves = [SERVER, CLIENT].map(|side| -> Halves {
            (Box::new(Outlet(network.clone(), 1 - side)), Box::new(Inlet(network.clone(), side)))
        });
        let kind = if is_local { LinkKind::SharedMemory } else { LinkKind::Tcp };
        (Self { kind, sockets, network: Some(network) }, halves)
    }

    pub(super) fn rings(size: u32) -> (Self, [Halves; 2]) {
        let (sockets, (segment, memory)) = (socket_pair(), Segment::create(size).unwrap());
        socket::send_descriptor(&sockets[SERVER], memory.as_fd()).unwrap();
        let server = shm::server(Arc::clone(&sockets[SERVER]), segment, true);
        let client = shm::client(Arc::clone(&sockets[CLIENT]), size, Deadline::Never).unwrap();
        (Self { kind: LinkKind::SharedMemory, sockets, network: None }, [server, client])
    }

    pub(super) fn is_rings(&self) -> bool {
        self.network.is_none()
    }

    /// Wakes the sleepers whose frames have arrived.
    pub(super) fn deliver(&self) {
        if let Some(network) = &self.network {
            lock(network).ring();
        }
    }

    /// Whether a frame is known to be waiting for `side`. The real rings do not tell.
    pub(super) fn has_frame(&self, side: usize) -> bool {
        self.network.as_ref().is_some_and(|network| lock(network).pipes[side].has_frame())
    }

    /// The server shuts its socket down. What it has sent still arrives.
    pub(super) fn hang_up(&self) {
        match &self.network {
            Some(network) => lock(network).end(),
            None => drop(self.sockets[SERVER].shutdown(Both)),
        }
    }

    /// Ends the link, and loses some of what is under way.
    pub(super) fn lose(&self, dice: &mut Dice) {
        self.hang_up();
        if let Some(network) = &self.network {
            for pipe in &mut lock(network).pipes {
                pipe.frames.truncate(dice.below(pipe.frames.len() + 1));
            }
        }
    }
}

fn socket_pair() -> [Socket; 2] {
    let pair = socket2::Socket::pair(Domain::UNIX, Type::STREAM.nonblocking(), None).unwrap();
    <[_; 2]>::from(pair).map(socket::share)
}

impl Network {
    fn is_ready(&self, side: usize, want_room: bool) -> bool {
        let (inbound, outbound) = (&self.pipes[side], &self.pipes[1 - side]);
        inbound.has_frame()
            || (inbound.has_ended && inbound.frames.is_empty())
            || (want_room && !outbound.is_full)
    }

    fn ring(&mut self) {
        for side in [SERVER, CLIENT] {
            if self.pipes[side].sleep.is_some_and(|want_room| self.is_ready(side, want_room)) {
                let pipe = &mut self.pipes[side];
                (pipe.sleep, pipe.has_rung) = (None, true);
                socket::ring(&pipe.bell[1]).unwrap();
            }
        }
    }

    fn end(&mut self) {
        for pipe in &mut self.pipes {
            pipe.frames.truncate(pipe.frames.len() - pipe.unflushed);
            (pipe.has_ended, pipe.is_full, pipe.unflushed) = (true, false, 0);
        }
    }
}

impl Pipe {
    fn has_frame(&self) -> bool {
        self.frames.len() > self.unflushed && self.frames[0].0 <= clock::now()
    }
}

impl Outlet {
    fn send(&self, header: Header, payload: &[u8], fd: Option<OwnedFd>) -> Result<Sent, Broken> {
        let network = &mut *lock(&self.0);
        assert!(header.len as usize == payload.len() && payload.len() <= network.max_payload);
        let pipe = &mut network.pipes[self.1];
        if pipe.has_ended {
            return Err(Broken);
        }
        pipe.is_full = pipe.bytes > pipe.capacity;
        if pipe.is_full {
            pipe.unflushed = 0;
            return Ok(Sent::Full);
        }
        let due = clock::now() + pipe.delay.mul_f32(network.rng.f32());
        pipe.bytes += HEADER_LEN + payload.len();
        pipe.frames.push_back(Frame(due, header, payload.to_vec(), fd));
        let is_held = !network.is_local && network.rng.u8(..4) == 0;
        pipe.unflushed = if is_held { pipe.unflushed + 1 } else { 0 };
        Ok(if is_held { Sent::Buffered } else { Sent::Delivered })
    }
}

impl Sender for Outlet {
    fn max_payload(&self) -> usize {
        lock(&self.0).max_payload
    }

    fn try_send(&mut self, header: Packed, payload: &[u8]) -> Result<Sent, Broken> {
        self.send(header.unpack(), payload, None)
    }

    fn passes_descriptors(&self) -> bool {
        lock(&self.0).is_local
    }

    fn try_pass(&mut self, head: Packed, body: &[u8], fd: BorrowedFd<'_>) -> Result<Sent, Broken> {
        self.send(head.unpack(), body, Some(fd.try_clone_to_owned().unwrap()))
    }

    fn flush(&mut self) -> Result<bool, Broken> {
        lock(&self.0).pipes[self.1].unflushed = 0;
        Ok(true)
    }
}

impl Receiver for Inlet {
    fn try_receive(&mut self, into: &mut Bytes) -> Result<Option<Header>> {
        let pipe = &mut lock(&self.0).pipes[self.1];
        if pipe.has_ended && pipe.frames.is_empty() {
            return Err(Error::lost("the network says so"));
        }
        if !pipe.has_frame() {
            return Ok(None);
        }
        let Frame(_, header, payload, descriptor) = pipe.frames.pop_front().unwrap();
        pipe.bytes -= HEADER_LEN + payload.len();
        (pipe.is_full, pipe.descriptor) = (false, descriptor);
        into.extend_from_slice(&payload);
        Ok(Some(header))
    }

    fn take_descriptor(&mut self) -> Result<OwnedFd> {
        Ok(lock(&self.0).pipes[self.1].descriptor.take().expect("the frame has a descriptor"))
    }

    fn is_ready(&self, want_room: bool) -> bool {
        lock(&self.0).is_ready(self.1, want_room)
    }

    fn arm(&mut self, want_room: bool) -> WaitFor {
        let network = &mut *lock(&self.0);
        if network.is_ready(self.1, want_room) {
            return WaitFor::Nothing;
        }
        let pipe = &mut network.pipes[self.1];
        if std::mem::take(&mut pipe.has_rung) {
            let _ = socket::receive(&pipe.bell[0], &mut [0; 8]);
        }
        pipe.sleep = Some(want_room);
        WaitFor::Readable
    }

    fn disarm(&mut self, _: bool) {
        lock(&self.0).pipes[self.1].sleep = None;
    }

    fn arm_for_frame(&mut self) -> bool {
        let is_local = lock(&self.0).is_local;
        is_local && self.arm(false) != WaitFor::Nothing
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        lock(&self.0).end();
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.network {
            Some(network) => write!(f, "{:?}", lock(network).pipes),
            None => f.write_str("rings"),
        }
    }
}

impl fmt::Debug for Pipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { frames, is_full, has_ended, sleep, .. } = self;
        let kinds: Vec<_> = frames.iter().map(|frame| frame.1.kind).collect();
        write!(f, "{kinds:?} full: {is_full}, ended: {has_ended}, sleep: {sleep:?}")
    }
}
