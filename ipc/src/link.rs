//! The shared-memory link: two rings, and a socket for wake-ups and descriptors.

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use ringport_wire::frame::{Header, Kind, Packed, RequestId};
use ringport_wire::link::{Broken, Halves, Receiver, Sender, Sent, WaitFor};
use ringport_wire::{Bytes, Code, Deadline, Error, Result};

use crate::cache::{CopyMethod, CopyMethodChooser};
use crate::ring::{Bell, Consumer, FRAMES, Layout, Memory, Producer, ROOM, SMALL};
use crate::segment::{Segment, Side};
use crate::socket::{self, Socket};
use crate::wait::Spinner;

/// Descriptors that may be here before their frames. A sender passes one and then publishes its
/// frame, so an honest peer gets to two or three only by a race.
const MAX_EARLY_DESCRIPTORS: usize = 4;
/// Reads of the socket in search of one descriptor: more than a full socket of wake-ups needs.
const MAX_DESCRIPTOR_READS: usize = 64;
/// The number of unread wake-up bytes at which a client reads its socket before a sleep. The
/// smallest buffer that the kernel allows holds more. The socket must never fill, since a full one
/// gives no edge to wake a sleeper.
///
/// A server reads after every byte. The byte might carry the client's own end of the socket, which
/// would then stay open after the client's death.
const MAX_UNREAD_WAKE_UPS: u32 = 4;
/// Bytes in one read of the socket.
const READ_SIZE: usize = 512;
/// Small frames in a row, with no wait between them, that show a writer who has more to come.
const RUN: u32 = 3;
/// Spin-loop pauses for which the reader leaves such a writer alone: about a microsecond.
const HEAD_START: u32 = 40;
/// The same for a writer of records, whom nobody is waiting to answer.
const STREAM_HEAD_START: u32 = 240;

/// The server's end. The server ends its handshake by passing the descriptor of `segment`.
///
/// If it `shows_requests`, its cursor moves past each at once. Its client can then tell which
/// requests it never saw, if it dies.
pub fn server(socket: Socket, segment: Segment, shows_requests: bool) -> Halves {
    halves(socket, segment, Side::Server, shows_requests)
}

/// The client's end. Waits for the server to pass the segment's descriptor.
pub fn client(socket: Socket, ring_size: u32, deadline: Deadline) -> Result<Halves> {
    let segment = Segment::open(socket::await_descriptor(&socket, deadline)?, ring_size)?;
    Ok(halves(socket, segment, Side::Client, false))
}

fn halves(socket: Socket, segment: Segment, side: Side, shows_requests: bool) -> Halves {
    let (inbound, outbound) = (segment.ring_to(side), segment.ring_to(side.peer()));
    let shared = Arc::new(Shared {
        segment,
        socket,
        outbound,
        peer_bell: Bell(Segment::bell_of(side.peer())),
        next_line: AtomicUsize::new(Producer::new(outbound).next_offset()),
        refused_at: AtomicU64::new(0),
        socket_full: AtomicBool::new(false),
        end: OnceLock::new(),
        peer_has_closed: AtomicBool::new(false),
    });
    let sender = RingSender {
        shared: Arc::clone(&shared),
        producer: Producer::new(outbound),
        side,
        chooser: CopyMethodChooser::default(),
        spinner: Spinner::default(),
    };
    let receiver = RingReceiver {
        shared,
        consumer: Consumer::new(inbound),
        bell: Bell(Segment::bell_of(side)),
        shows_requests,
        run: 0,
        is_streaming: false,
        signalled: false,
        is_armed: false,
        unread_wake_ups: 0,
        max_unread_wake_ups: if side == Side::Client { MAX_UNREAD_WAKE_UPS } else { 1 },
        descriptors: VecDeque::new(),
    };
    (Box::new(sender), Box::new(receiver))
}

/// What the two halves of one side share.
#[derive(Debug)]
struct Shared {
    segment: Segment,
    socket: Socket,
    outbound: Layout,
    peer_bell: Bell,
    /// Where the next frame will be sent. It is only for prefetching.
    next_line: AtomicUsize,
    /// The peer's cursor when a frame was last refused.
    refused_at: AtomicU64,
    /// The last refusal was for want of room in the socket, not in the ring.
    socket_full: AtomicBool,
    /// Why the link ended.
    end: OnceLock<Error>,
    /// It was the peer that ended the link, which it does only when it takes no more requests. The
    /// thread that sets this is the one that reads it, so it orders nothing.
    peer_has_closed: AtomicBool,
}

impl Shared {
    /// A wake-up that cannot be sent ends the link, since the peer would sleep for ever.
    #[inline]
    fn notify(&self, event: u64) {
        if self.peer_bell.must_ring(&self.segment, event)
            && let Err(cause) = socket::ring(&self.socket)
        {
            self.fail(cause);
        }
    }

    #[inline]
    fn has_new_room(&self) -> bool {
        self.outbound.released(&self.segment) != self.refused_at.load(Acquire)
    }

    /// Records that a frame did not fit, when the peer's cursor was at `released`.
    fn refuse(&self, released: u64, is_socket_full: bool) {
        self.socket_full.store(is_socket_full, Relaxed);
        // Release, with `has_new_room`: a receiver that sleeps on this refusal knows its kind.
        self.refused_at.store(released, Release);
    }

    /// Ends the link from the sending half. Closing the socket for reading wakes the other half.
    #[cold]
    fn fail(&self, cause: Error) -> Broken {
        self.end.get_or_init(|| cause);
        let _ = self.socket.shutdown(Shutdown::Read);
        Broken
    }
}

#[derive(Debug)]
struct RingSender {
    shared: Arc<Shared>,
    producer: Producer,
    side: Side,
    chooser: CopyMethodChooser,
    spinner: Spinner,
}

impl RingSender {
    #[inline]
    fn has_room(&mut self, payload: usize) -> Result<bool, Broken> {
        let shared = &*self.shared;
        let fits = self.producer.has_room(&shared.segment, payload).map_err(|e| shared.fail(e))?;
        if !fits {
            shared.refuse(self.producer.last_released(), false);
        }
        Ok(fits)
    }

    #[inline(always)]
    fn publish(&mut self, header: Packed, payload: &[u8]) -> Sent {
        let Shared { segment, outbound, next_line, .. } = &*self.shared;
        if payload.len() < CopyMethodChooser::THRESHOLD {
            self.producer.push(segment, header, payload, CopyMethod::Cache);
        } else {
            let push = |method| self.producer.push(segment, header, payload, method);
            self.chooser.send(payload.len(), outbound.size(), push);
        }
        next_line.store(self.producer.next_offset(), Relaxed);
        self.shared.notify(FRAMES);
        Sent::Delivered
    }
}

impl Sender for RingSender {
    fn max_payload(&self) -> usize {
        self.shared.outbound.max_payload()
    }

    fn try_send(&mut self, header: Packed, payload: &[u8]) -> Result<Sent, Broken> {
        Ok(if self.has_room(payload.len())? { self.publish(header, payload) } else { Sent::Full })
    }

    fn passes_descriptors(&self) -> bool {
        true
    }

    fn try_pass(
        &mut self,
        header: Packed,
        payload: &[u8],
        descriptor: BorrowedFd<'_>,
    ) -> Result<Sent, Broken> {
        if !self.has_room(payload.len())? {
            return Ok(Sent::Full);
        }
        let shared = &*self.shared;
        match socket::send_descriptor(&shared.socket, descriptor) {
            Ok(()) => Ok(self.publish(header, payload)),
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                shared.refuse(shared.outbound.released(&shared.segment), true);
                Ok(Sent::Full)
            }
            Err(cause) => match Error::of_link("pass memory", cause) {
                refusal if refusal.code() == Code::System => Ok(Sent::Declined),
                // A client reads on to the end of the link, and so learns what the server has not seen.
                _ if self.side == Side::Client => {
                    shared.refuse(shared.outbound.released(&shared.segment), false);
                    Ok(Sent::Full)
                }
                loss => Err(shared.fail(loss)),
            },
        }
    }

    fn fail(&mut self, cause: Error) -> Broken {
        self.shared.fail(cause)
    }

    fn spin_for_room(&mut self) -> bool {
        self.spinner.spin(Deadline::Never, || self.shared.has_new_room())
    }

    fn force_wake_up(&mut self) {
        let _ = socket::ring(&self.shared.socket);
    }

    fn unread_requests(&self) -> Vec<RequestId> {
        let is_final = self.shared.peer_has_closed.load(Relaxed);
        let unread = is_final.then(|| self.producer.unreleased(&self.shared.segment)).flatten();
        let requests = unread.into_iter().flatten().filter(|header| header.kind == Kind::Request);
        requests.map(|header| header.id).collect()
    }
}

#[derive(Debug)]
struct RingReceiver {
    shared: Arc<Shared>,
    consumer: Consumer,
    bell: Bell,
    shows_requests: bool,
    /// Small frames received since the last wait.
    run: u32,
    /// The last frame was a record.
    is_streaming: bool,
    /// The socket has something to read. It is read before the next sleep rather than after the
    /// last, which keeps a system call off the path from wake-up to reply.
    signalled: bool,
    is_armed: bool,
    /// An upper bound on the wake-up bytes that have come since the socket was last read.
    unread_wake_ups: u32,
    max_unread_wake_ups: u32,
    descriptors: VecDeque<Result<OwnedFd>>,
}

impl RingReceiver {
    /// Returns whether the bell is armed, which is when there is nothing to do.
    #[inline]
    fn arm_bell(&mut self, want_room: bool) -> bool {
        self.disarm_bell();
        let (shared, events) = (&*self.shared, if want_room { FRAMES | ROOM } else { FRAMES });
        self.is_armed = shared.end.get().is_none()
            && self.bell.arm(&shared.segment, events, || self.is_ready(want_room));
        // The peer may have seen an announcement that was taken back at once.
        self.unread_wake_ups += u32::from(!self.is_armed);
        self.is_armed
    }

    /// Returns whether the peer has rung, or is about to.
    #[inline]
    fn disarm_bell(&mut self) -> bool {
        let was_rung =
            std::mem::take(&mut self.is_armed) && !self.bell.disarm(&self.shared.segment);
        self.unread_wake_ups += u32::from(was_rung);
        was_rung
    }

    /// Reads the socket once. Returns how many bytes there were.
    fn read_socket(&mut self) -> Result<usize> {
        let received = socket::receive(&self.shared.socket, &mut [0; READ_SIZE]);
        let is_reset = |cause: &io::Error| cause.kind() == io::ErrorKind::ConnectionReset;
        let has_ended = received.as_ref().map_or_else(is_reset, |(len, _)| *len == 0);
        if has_ended && self.shared.end.get().is_none() {
            self.shared.peer_has_closed.store(true, Relaxed);
        }
        match received {
            Ok((0, _)) => Err(Error::lost("the peer closed the link or died")),
            Ok((len, descriptor)) => {
                self.descriptors.extend(descriptor);
                if self.descriptors.len() > MAX_EARLY_DESCRIPTORS {
                    return Err(Error::protocol("descriptors that belong to no frame"));
                }
                Ok(len)
            }
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(0),
            Err(cause) if cause.kind() == io::ErrorKind::InvalidData => Err(Error::protocol(cause)),
            Err(cause) => Err(Error::of_link("read the socket", cause)),
        }
    }
}

impl Receiver for RingReceiver {
    fn try_receive(&mut self, payload: &mut Bytes) -> Result<Option<Header>> {
        let shared = &*self.shared;
        // Read before the ring, so that a frame published just before the end is not missed.
        let end = shared.end.get();
        match (self.consumer.pop(&shared.segment, payload)?, end) {
            (None, Some(cause)) => Err(cause.clone()),
            (None, None) => Ok(None),
            (Some(header), _) => {
                let is_small = header.len as usize <= SMALL;
                self.is_streaming = header.kind == Kind::Record;
                if is_small {
                    self.run = self.run.saturating_add(1);
                }
                if is_small && matches!(header.kind, Kind::Request | Kind::Reply) {
                    // An answer or the next request is likely to follow within the time that it
                    // takes to fetch its line.
                    shared.segment.prefetch_for_write(shared.next_line.load(Relaxed));
                }
                if header.kind == Kind::Request && self.shows_requests {
                    self.consumer.show_position(&shared.segment);
                }
                if self.consumer.release(&shared.segment) {
                    shared.notify(ROOM);
                }
                Ok(Some(header))
            }
        }
    }

    fn take_descriptor(&mut self) -> Result<OwnedFd> {
        for _ in 0..MAX_DESCRIPTOR_READS {
            if !self.descriptors.is_empty() || self.read_socket()? == 0 {
                break;
            }
        }
        self.descriptors
            .pop_front()
            .ok_or_else(|| Error::protocol("a frame lacks its descriptor"))?
    }

    fn refusal(&self) -> Option<Error> {
        self.shared.end.get().filter(|cause| cause.code() == Code::System).cloned()
    }

    fn begin_spin(&mut self) -> bool {
        // Watching the line that a busy writer is about to fill takes it away from that writer,
        // at the cost of a round trip for every frame. So during a run, let it get ahead.
        if std::mem::take(&mut self.run) >= RUN {
            let pauses = if self.is_streaming { STREAM_HEAD_START } else { HEAD_START };
            (0..pauses).for_each(|_| std::hint::spin_loop());
        }
        true
    }

    fn is_ready(&self, want_room: bool) -> bool {
        self.consumer.has_frame(&self.shared.segment) || (want_room && self.shared.has_new_room())
    }

    fn arm(&mut self, want_room: bool) -> WaitFor {
        if self.is_ready(want_room) {
            return WaitFor::Nothing;
        }
        if std::mem::take(&mut self.signalled) || self.unread_wake_ups >= self.max_unread_wake_ups {
            self.unread_wake_ups = 0;
            let held = self.descriptors.len();
            match self.read_socket() {
                Err(cause) => _ = self.shared.end.get_or_init(|| cause),
                // A read also stops at a descriptor, and an edge-triggered caller hears no more of
                // what it has left.
                Ok(len) if len == READ_SIZE || self.descriptors.len() > held => {
                    self.signalled = true;
                    return WaitFor::Nothing;
                }
                Ok(_) => {}
            }
        }
        if !self.arm_bell(want_room) {
            WaitFor::Nothing
        } else if want_room && self.shared.socket_full.load(Relaxed) {
            WaitFor::ReadableOrWritable
        } else {
            WaitFor::Readable
        }
    }

    fn disarm(&mut self, signalled: bool) {
        self.signalled |= signalled;
        self.disarm_bell();
    }

    fn disarm_at_edge(&mut self) {
        // Bytes that no announcement asked for may be descriptors, or the end of the link.
        self.signalled |= !self.disarm_bell();
    }

    fn arm_for_frame(&mut self) -> bool {
        if self.unread_wake_ups > self.max_unread_wake_ups {
            return self.arm(false) != WaitFor::Nothing;
        }
        !self.is_ready(false) && self.arm_bell(false)
    }
}
