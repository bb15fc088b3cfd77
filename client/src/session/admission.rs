//! Requests that wait because the client's own running ones have used up what the server allows.

use std::collections::BTreeMap;
use std::sync::Weak;
use std::task::Waker;

use ringport_common::sync::Wakeups;
use ringport_ipc::Blob;
use ringport_wire::limits::{SMALL_BLOB, SMALL_BODY, Terms};

use super::{LeaderAndLoopWaker, Session};

/// What a request needs in order to start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) has_upload: bool,
    /// The request is a plain `call`, whose caller does nothing but wait for it. It ends by itself,
    /// so another request can safely wait for its slot.
    pub(crate) is_plain_call: bool,
    pub(crate) load: Load,
}

/// What a request takes of the session's limits until it is answered, or the server has freed it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    large_blobs: u64,
    blob_bytes: u64,
    memory: u64,
}

/// Where a request waits: the index of its wait list, and its number in that list.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WaitPosition(usize, u64);

/// Whether a request that wants to start has had to wait, which decides how strictly it is judged.
#[derive(Clone, Copy, Debug)]
pub(super) enum WaitStatus {
    New,
    Waiting(WaitPosition),
    /// It has waited a while in which nothing ended. The running requests may be waiting for it, so
    /// it starts if the server can take it at all.
    Overdue,
}

#[derive(Debug)]
pub(crate) struct Admission {
    capacity: Load,
    running: Load,
    /// The light requests and the heavy ones that wait, oldest first. Only the first of each is woken.
    wait_lists: [BTreeMap<u64, Option<Waker>>; 2],
    last_number: u64,
    /// A request has been kept from starting since the waiters were last woken.
    has_blocked_request: bool,
    /// How many loads have been taken off `running`. A waiter uses it to see whether anything has
    /// ended.
    pub(super) loads_released: u64,
    /// Used to wake the callers who leave no waker: the leader, and an event loop.
    session: Weak<Session>,
}

impl Load {
    /// The load of a request with `body` and `blobs`. Only a plain call counts its memory, since
    /// any other request may never end.
    #[inline]
    pub(crate) fn new(body: &[u8], blobs: &[Blob], is_plain_call: bool) -> Self {
        let memory = if body.len() > SMALL_BODY { body.len() as u64 } else { 0 };
        let mut load = Self { memory, ..Self::default() };
        for len in blobs.iter().map(|blob| blob.len()) {
            load.blob_bytes += len as u64;
            match len {
                ..=SMALL_BLOB => load.memory += len as u64,
                _ => load.large_blobs += 1,
            }
        }
        if is_plain_call { load } else { Self { memory: 0, ..load } }
    }

    #[inline]
    pub(crate) fn is_zero(&self) -> bool {
        self.blob_bytes | self.memory == 0
    }

    /// Heavy requests start in order, so that a large one is not overtaken for ever.
    fn is_heavy(&self) -> bool {
        self.large_blobs > 0 || self.memory > SMALL_BLOB as u64
    }
}

impl Admission {
    /// `session_memory` is the server's limit of that name, if the server has told it.
    pub(crate) fn new(terms: Terms, session_memory: Option<u64>, session: Weak<Session>) -> Self {
        let capacity = Load {
            large_blobs: terms.max_blobs.into(),
            blob_bytes: terms.max_blob_bytes,
            memory: session_memory.unwrap_or(u64::MAX),
        };
        let (running, wait_lists) = Default::default();
        Self {
            capacity,
            running,
            wait_lists,
            last_number: 0,
            has_blocked_request: false,
            loads_released: 0,
            session,
        }
    }

    /// Whether a request with `load` can start now.
    pub(super) fn admits(&self, load: Load, wait_status: WaitStatus) -> bool {
        let fits =
            |more, running, capacity| more == 0 || running == 0 || running + more <= capacity;
        let first = self.wait_lists[1].first_key_value().map(|(number, _)| *number);
        // Half of the memory is left for replies, and for requests that are answered and not yet freed.
        let (is_its_turn, memory) = match wait_status {
            WaitStatus::New => (first.is_none(), self.capacity.memory / 2),
            WaitStatus::Waiting(WaitPosition(_, number)) => {
                (first == Some(number), self.capacity.memory / 2)
            }
            WaitStatus::Overdue => (true, self.capacity.memory),
        };
        (is_its_turn || !load.is_heavy())
            && fits(load.large_blobs, self.running.large_blobs, self.capacity.large_blobs)
            && fits(load.blob_bytes, self.running.blob_bytes, self.capacity.blob_bytes)
            && fits(load.memory, self.running.memory, memory)
    }

    pub(super) fn note_blocked_request(&mut self) {
        self.has_blocked_request = true;
    }

    pub(super) fn add(&mut self, load: Load) {
        self.running.large_blobs += load.large_blobs;
        self.running.blob_bytes += load.blob_bytes;
        self.running.memory += load.memory;
    }

    /// Takes `load` off the running total and wakes the first waiters. It is called when a request
    /// has been answered or freed, or has given its slot up.
    #[inline]
    pub(super) fn make_room(&mut self, load: &mut Load, wakeups: &mut Wakeups) {
        if !load.is_zero() {
            let Load { large_blobs, blob_bytes, memory } = std::mem::take(load);
            self.running.large_blobs -= large_blobs;
            self.running.blob_bytes -= blob_bytes;
            self.running.memory -= memory;
            self.loads_released += 1;
        }
        if self.has_blocked_request {
            self.wake_first(wakeups);
        }
    }

    pub(super) fn join(&mut self, load: Load) -> WaitPosition {
        self.last_number += 1;
        let list = if load.is_heavy() { 1 } else { 0 };
        self.wait_lists[list].insert(self.last_number, None);
        WaitPosition(list, self.last_number)
    }

    /// Has `waker` fire when the request at `position` may be able to start.
    pub(super) fn register_waker(
        &mut self,
        WaitPosition(list, number): WaitPosition,
        waker: Option<&Waker>,
    ) {
        if let Some(waker) = waker {
            self.wait_lists[list].insert(number, Some(waker.clone()));
        }
    }

    pub(super) fn leave(
        &mut self,
        WaitPosition(list, number): WaitPosition,
        wakeups: &mut Wakeups,
    ) {
        self.wait_lists[list].remove(&number);
        self.wake_first(wakeups);
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.wait_lists.iter().any(|list| !list.is_empty())
    }

    pub(super) fn wake_all(&mut self, wakeups: &mut Wakeups) {
        let wakers = self.wait_lists.iter_mut().flat_map(BTreeMap::values_mut);
        wakers.filter_map(Option::take).for_each(|waker| wakeups.push(waker));
    }

    #[cold]
    fn wake_first(&mut self, wakeups: &mut Wakeups) {
        self.has_blocked_request = false;
        let wakers = self.wait_lists.iter_mut().filter_map(|list| list.values_mut().next());
        wakers.filter_map(Option::take).for_each(|waker| wakeups.push(waker));
        wakeups.push(LeaderAndLoopWaker::waker(Weak::clone(&self.session)));
    }
}
