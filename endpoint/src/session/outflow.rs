//! The sending side of a sub-channel: its window, its lane and the writers that wait for them.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, OnceLock};
use std::task::Waker;

use ringport_common::sync::{Waiters, Wakeups, lock};
use ringport_ipc::board::Count;
use ringport_ipc::lane::{self, LaneWriter};
use ringport_wire::frame::{Header, Kind, RequestId};
use ringport_wire::link::LinkKind;
use ringport_wire::outbox::Outgoing;
use ringport_wire::{Error, Result, flow};

use super::{Charge, Core};

/// A lane is made only if the session then uses at most its memory divided by this. Lanes are a
/// speed-up, and should never be why a request is refused.
const LANE_MEMORY_DIVISOR: usize = 8;
/// Bytes up to which a record is filled on the stack, with no lock.
const MAX_ON_STACK: usize = 256;

/// What the writers of one sub-channel share. `sent` and `credited` are a [`flow::Window`] in two
/// atomics, so that a small record takes only the outbox's lock.
#[derive(Debug)]
pub(crate) struct Outflow {
    pub(crate) id: RequestId,
    window: u32,
    /// Credit used. Written under the outbox's lock, before the record is sent.
    sent: AtomicU64,
    /// Credit returned. Released by the link's reader and acquired by writers, which orders the
    /// client's reads of the lane before the writes that reuse it.
    credited: AtomicU64,
    /// Why no more can be written.
    stopped: OnceLock<Error>,
    writers: Mutex<Waiters>,
    buffers: Mutex<FillBuffers>,
}

/// Where records are filled in, by one writer at a time.
#[derive(Debug, Default)]
struct FillBuffers {
    lane: Option<Lane>,
    /// No lane is to be made: one has been, or could not be, or the sub-channel is closed.
    has_tried_lane: bool,
    /// For a large record that does not go through the lane.
    scratch: Vec<u8>,
}

/// A sub-channel's shared memory, and its charge against the session's memory.
#[derive(Debug)]
pub(crate) struct Lane {
    writer: LaneWriter,
    _charge: Charge,
}

impl Outflow {
    pub(crate) fn new(id: RequestId, window: u32) -> Self {
        let (sent, credited, stopped, writers, buffers) = Default::default();
        Self { id, window, sent, credited, stopped, writers, buffers }
    }

    /// Takes credit from the client.
    pub(crate) fn credit(&self, amount: u32, wakeups: &mut Wakeups) -> Result<()> {
        let credited = self.credited.load(Relaxed) + u64::from(amount);
        if credited > self.sent.load(Relaxed) {
            return Err(flow::unearned_credit());
        }
        self.credited.store(credited, Release);
        wakeups.take(&mut lock(&self.writers));
        Ok(())
    }

    /// Fails every write from now on. The first cause stands.
    pub(crate) fn stop(&self, cause: Error, wakeups: &mut Wakeups) {
        self.stopped.get_or_init(|| cause);
        wakeups.take(&mut lock(&self.writers));
    }

    /// [`Waiters::prune`], for a writer that has given up.
    pub(crate) fn prune(&self, session: &Core, waker: &Waker) -> bool {
        let was_waiting = lock(&self.writers).prune(waker);
        session.outbox.prune(waker) || was_waiting
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.get().is_some()
    }

    /// Takes the lane away for good, once no record is being filled.
    pub(crate) fn retire_lane(&self) -> Option<Lane> {
        let retired = FillBuffers { has_tried_lane: true, ..FillBuffers::default() };
        std::mem::replace(&mut *lock(&self.buffers), retired).lane
    }

    /// Sends `record`, or returns `None` and has `waker` fire when it is worth trying again.
    #[inline]
    pub(crate) fn poll_write(
        &self,
        session: &Core,
        record: &[u8],
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        // A lane's pages cost more to set up than a short stream costs to copy.
        if self.suits_lane(session, record.len())
            && self.sent.load(Relaxed) >= u64::from(self.window)
        {
            let mut fill = Some(|place: &mut [u8]| place.copy_from_slice(record));
            return self.poll_fill(session, record.len(), &mut fill, waker);
        }
        self.poll_copy(session, 0, record, waker)
    }

    /// Like [`Outflow::poll_write`], for a message from a `Packer`.
    #[inline]
    pub(crate) fn poll_write_packed(
        &self,
        session: &Core,
        (flags, body): (u8, &[u8]),
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        match flags {
            0 => self.poll_write(session, body, waker),
            _ => self.poll_copy(session, flags, body, waker),
        }
    }

    #[inline]
    fn poll_copy(
        &self,
        session: &Core,
        flags: u8,
        record: &[u8],
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        loop {
            let mut outgoing = session.outbox.lock();
            if let Some(outcome) = self.readiness(session, record.len(), None) {
                let header = Header { flags, ..Header::new(Kind::Record, self.id) };
                let send = |()| self.send(session, &mut outgoing, header, record, record.len());
                return Some(outcome.map(send));
            }
            drop(outgoing);
            let _ = self.poll_ready(session, record.len(), waker)?;
        }
    }

    /// Like [`Outflow::poll_write`], for a record that `fill` writes. `fill` is taken out of
    /// its option only when the record has room.
    #[inline]
    pub(crate) fn poll_fill(
        &self,
        session: &Core,
        len: usize,
        fill: &mut Option<impl FnOnce(&mut [u8])>,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        if len > MAX_ON_STACK {
            return self.poll_fill_large(session, len, fill, waker);
        }
        if let Err(error) = self.poll_ready(session, len, waker)? {
            return Some(Err(error));
        }
        let record = &mut [0; MAX_ON_STACK][..len];
        fill.take()?(record);
        let header = Header::new(Kind::Record, self.id);
        Some(self.commit(session, header, record, len, &mut Wakeups::default()))
    }

    #[inline(never)]
    fn poll_fill_large(
        &self,
        session: &Core,
        len: usize,
        fill: &mut Option<impl FnOnce(&mut [u8])>,
        waker: Option<&Waker>,
    ) -> Option<Result<()>> {
        // A waker that the sending fires may write to this very sub-channel.
        let mut wakeups = Wakeups::default();
        let buffers = &mut *lock(&self.buffers);
        if let Err(error) = self.poll_ready(session, len, waker)? {
            return Some(Err(error));
        }
        let (fill, suits_lane) = (fill.take()?, self.suits_lane(session, len));
        if suits_lane && !std::mem::replace(&mut buffers.has_tried_lane, true) {
            buffers.lane = self.make_lane(session, &mut wakeups);
        }
        let placed_len = (len as u32).to_le_bytes();
        let lane = buffers.lane.as_mut().filter(|lane| suits_lane && lane.writer.is_passed());
        let (header, payload) = match lane {
            Some(lane) => {
                let value = lane.writer.place(len, fill);
                (Header { value, ..Header::new(Kind::Placed, self.id) }, &placed_len[..])
            }
            None => {
                buffers.scratch.truncate(len);
                if buffers.scratch.try_reserve_exact(len - buffers.scratch.len()).is_err() {
                    return Some(Err(Error::system("hold a record", io::ErrorKind::OutOfMemory)));
                }
                buffers.scratch.resize(len, 0);
                fill(&mut buffers.scratch);
                (Header::new(Kind::Record, self.id), &buffers.scratch[..])
            }
        };
        let outcome = self.commit(session, header, payload, len, &mut wakeups);
        if len > self.window as usize {
            buffers.scratch = Vec::new();
        }
        Some(outcome)
    }

    /// Sends a record that was filled while there was room for it. Other writers may have used that
    /// room since, so each writer can overdraw the window by one record.
    #[inline]
    fn commit(
        &self,
        session: &Core,
        header: Header,
        payload: &[u8],
        len: usize,
        wakeups: &mut Wakeups,
    ) -> Result<()> {
        let mut outgoing = session.outbox.lock();
        if let Some(cause) = self.stopped.get() {
            return Err(cause.clone());
        }
        self.send(session, &mut outgoing, header, payload, len);
        outgoing.unlock(wakeups);
        Ok(())
    }

    #[inline]
    fn suits_lane(&self, session: &Core, len: usize) -> bool {
        lane::record_lengths(self.window).contains(&len)
            && session.identity.link == LinkKind::SharedMemory
            && session.identity.stages.is_empty()
    }

    /// Without a lane, records are copied through the ring, so a failure here loses nothing.
    fn make_lane(&self, session: &Core, wakeups: &mut Wakeups) -> Option<Lane> {
        let (size, limit) =
            (lane::size(self.window), session.server.settings.limits.session_memory);
        let mut charge = session.budget.empty_charge();
        charge.grow(size, limit - limit / LANE_MEMORY_DIVISOR).ok()?;
        let (writer, memory) = LaneWriter::create(self.window).ok()?;
        let header = Header { value: size as u32, ..Header::new(Kind::Lane, self.id) };
        let mut outgoing = session.outbox.lock();
        outgoing.pass(header, &[], memory);
        outgoing.unlock(wakeups);
        Some(Lane { writer, _charge: charge })
    }

    /// Whether a record of `len` bytes can be sent now, can never be, or has to wait.
    #[inline]
    fn readiness(&self, session: &Core, len: usize, waker: Option<&Waker>) -> Option<Result<()>> {
        if let Some(cause) = self.stopped.get() {
            return Some(Err(cause.clone()));
        }
        let credited = self.credited.load(Acquire);
        let is_open = self.sent.load(Relaxed) < credited + u64::from(self.window);
        let size = session.server.terms.check_message("record", len);
        (size.is_err() || (is_open && session.outbox.has_room(waker))).then_some(size)
    }

    /// Like [`Outflow::readiness`], and registers `waker` if the record has to wait.
    #[inline]
    fn poll_ready(&self, session: &Core, len: usize, waker: Option<&Waker>) -> Option<Result<()>> {
        self.readiness(session, len, None).or_else(|| {
            // `credit` and `stop` take this lock after their change, so either they find the
            // waker or the second look finds the change.
            lock(&self.writers).register(waker);
            self.readiness(session, len, waker)
        })
    }

    #[inline]
    fn send(
        &self,
        session: &Core,
        to: &mut Outgoing<'_>,
        header: Header,
        payload: &[u8],
        len: usize,
    ) {
        self.sent.store(self.sent.load(Relaxed) + flow::cost(len), Relaxed);
        session.row.add(Count::BytesOut, len);
        to.send(header, payload);
    }
}
