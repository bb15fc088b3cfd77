//! What the hardware allows: shared memory and spinning, with no checks, no sleep and no framing.

use std::fs::File;
use std::hint::spin_loop;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{array, slice};

use anyhow::{Result, ensure};
use memmap2::MmapRaw;
use ringport::Limits;
use rivals::job::{Entry, Job};
use rivals::{child, payload};

const PAGE: usize = 4096;
const WORDS: usize = 4;

/// A cache line, kept apart from its neighbour because processors fetch lines in pairs.
#[repr(C, align(128))]
struct Line {
    count: AtomicU64,
    payload: [AtomicU64; WORDS],
}

impl Line {
    fn send(&self, step: u64, words: [u64; WORDS]) {
        self.payload.iter().zip(words).for_each(|(slot, word)| slot.store(word, Relaxed));
        self.count.store(step + 1, Release);
    }

    fn receive(&self, step: u64) -> [u64; WORDS] {
        self.count_above(step);
        array::from_fn(|index| self.payload[index].load(Relaxed))
    }

    /// Spins until the count passes `least`, and returns it. Pairs with the stores of the count.
    fn count_above(&self, least: u64) -> u64 {
        loop {
            let count = self.count.load(Acquire);
            if count > least {
                return count;
            }
            spin_loop();
        }
    }
}

/// A page that holds the client's line and the server's, and then the ring, if there is one.
struct Shared(MmapRaw);

impl Shared {
    fn create(job: &Job, ring: usize) -> Result<Self> {
        let path = job.folder.join("memory");
        let file = File::create_new(&path)?;
        file.set_len((PAGE + ring) as u64)?;
        child::tell_parent(&path)?;
        Ok(Self(MmapRaw::map_raw(&file)?))
    }

    fn open(path: &str) -> Result<Self> {
        Ok(Self(MmapRaw::map_raw(&File::options().read(true).write(true).open(path)?)?))
    }

    fn lines(&self) -> &[Line; 2] {
        // SAFETY: the mapping starts with an aligned page, which both sides use only as atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }

    /// Where each record of `size` bytes lies, in the order of the endless stream.
    fn slots(&self, size: usize) -> impl FnMut() -> *mut u8 {
        let mut offset = PAGE;
        move || {
            if offset + size > self.0.len() {
                offset = PAGE;
            }
            offset += size;
            self.0.as_mut_ptr().wrapping_add(offset - size)
        }
    }
}

pub fn serve_floor(job: &Job) -> Result<()> {
    let shared = Shared::create(job, 0)?;
    let [requests, replies] = shared.lines();
    for step in 0.. {
        replies.send(step, requests.receive(step));
    }
    Ok(())
}

pub fn call_floor(entry: Entry, address: &str) -> Result<()> {
    ensure!(entry.size == 8 * WORDS, "the floor carries only {} bytes", 8 * WORDS);
    let shared = Shared::open(address)?;
    let [requests, replies] = shared.lines();
    child::run(entry, |step| {
        let mut request = [[0; 8]; WORDS];
        payload::fill(request.as_flattened_mut(), step);
        requests.send(step, request.map(u64::from_ne_bytes));
        let reply = replies.receive(step).map(u64::to_ne_bytes);
        payload::check(reply.as_flattened(), entry.size, step)
    })
}

/// Writes records in place and publishes each. It looks at the reader's cursor only when the ring,
/// which is as large as ringport's window, seems full.
pub fn serve_ring(job: &Job) -> Result<()> {
    let (size, window) = (job.entry.size, Limits::default().stream_window);
    let shared = Shared::create(job, window)?;
    let ([read, written], mut next_slot) = (shared.lines(), shared.slots(size));
    let capacity = (window / size) as u64;
    let mut limit = capacity;
    for step in 0.. {
        if step == limit {
            limit = read.count_above(step - capacity) + capacity;
        }
        // SAFETY: the slot is inside the mapping, and the reader's cursor has passed it.
        payload::fill(unsafe { slice::from_raw_parts_mut(next_slot(), size) }, step);
        written.count.store(step + 1, Release);
    }
    Ok(())
}

pub fn read_ring(entry: Entry, address: &str) -> Result<()> {
    let shared = Shared::open(address)?;
    let ([read, written], mut next_slot) = (shared.lines(), shared.slots(entry.size));
    let mut limit = 0;
    child::run(entry, |step| {
        if step == limit {
            limit = written.count_above(step);
        }
        // SAFETY: the slot is inside the mapping, and the writer leaves it until it is released.
        let record = unsafe { slice::from_raw_parts(next_slot(), entry.size) };
        payload::check(record, entry.size, step)?;
        read.count.store(step + 1, Release);
        Ok(())
    })
}
