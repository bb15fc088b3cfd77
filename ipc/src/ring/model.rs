//! The real ring and bell under loom, which tries every interleaving and every stale read that
//! the memory model allows. A lost wake-up shows as a deadlock.

use std::sync::Arc;

use loom::sync::atomic::{AtomicU64, fence};
use loom::sync::{Condvar, Mutex};
use ringport_wire::frame::{Kind, RequestId};

use super::*;

const SIZE: usize = 4 * LINE;
const CONSUMER_BELL: Bell = Bell(8);
const PRODUCER_BELL: Bell = Bell(16);

/// A bug to plant, to show that the model would catch it.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    NoFence,
    NoRelease,
}

struct Model {
    words: Vec<AtomicU64>,
    fault: Fault,
    consumer_socket: FakeSocket,
    producer_socket: FakeSocket,
}

/// Stands in for the socket: readable from a ring until the sleeper has woken.
#[derive(Default)]
struct FakeSocket(Mutex<bool>, Condvar);

impl FakeSocket {
    fn ring(&self) {
        *self.0.lock().unwrap() = true;
        self.1.notify_one();
    }

    fn sleep(&self) {
        let mut rung = self.0.lock().unwrap();
        while !std::mem::take(&mut *rung) {
            rung = self.1.wait(rung).unwrap();
        }
    }
}

impl Memory for Model {
    fn load(&self, offset: usize, order: Ordering) -> u64 {
        self.words[offset / 8].load(order)
    }

    fn store(&self, offset: usize, value: u64, order: Ordering) {
        let order = if self.fault == Fault::NoRelease { Relaxed } else { order };
        self.words[offset / 8].store(value, order);
    }

    fn swap(&self, offset: usize, value: u64, order: Ordering) -> u64 {
        self.words[offset / 8].swap(value, order)
    }

    fn fence(&self) {
        if self.fault != Fault::NoFence {
            fence(Ordering::SeqCst);
        }
    }

    fn write(&self, offset: usize, bytes: &[u8]) {
        for (index, word) in bytes.as_chunks().0.iter().enumerate() {
            self.store(offset + 8 * index, u64::from_le_bytes(*word), Relaxed);
        }
    }

    fn read(&self, offset: usize, len: usize, into: &mut Bytes) {
        for at in (offset..offset + len).step_by(8) {
            into.extend_from_slice(&self.load(at, Relaxed).to_le_bytes());
        }
    }
}

fn produce(model: &Model, producer: &mut Producer, number: u64) {
    while !producer.has_room(model, 8).unwrap() {
        let has_moved = || producer.layout.released(model) != producer.last_released();
        if PRODUCER_BELL.arm(model, ROOM, has_moved) {
            model.producer_socket.sleep();
            PRODUCER_BELL.disarm(model);
        }
    }
    let header = Header { len: 8, ..Header::new(Kind::Record, RequestId(number as u32)) };
    producer.push(model, header.pack(), &number.to_le_bytes(), CopyMethod::Cache);
    if CONSUMER_BELL.must_ring(model, FRAMES) {
        model.consumer_socket.ring();
    }
}

fn consume(model: &Model, consumer: &mut Consumer, number: u64) {
    let mut payload = Bytes::new();
    let header = loop {
        if let Some(header) = consumer.pop(model, &mut payload).expect("a torn header") {
            break header;
        }
        if CONSUMER_BELL.arm(model, FRAMES, || consumer.has_frame(model)) {
            model.consumer_socket.sleep();
            CONSUMER_BELL.disarm(model);
        }
    };
    assert_eq!((header.id.0, &payload[..]), (number as u32, &number.to_le_bytes()[..]), "torn");
    if consumer.release(model) && PRODUCER_BELL.must_ring(model, ROOM) {
        model.producer_socket.ring();
    }
}

/// Puts `queued` frames in a ring that holds four, then races `raced` more against the consumer.
fn check(fault: Fault, queued: u64, raced: u64) {
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound = Some(3);
    checker.check(move || {
        let model = Arc::new(Model {
            words: (0..(LINE + SIZE) / 8).map(|_| AtomicU64::new(0)).collect(),
            fault,
            consumer_socket: FakeSocket::default(),
            producer_socket: FakeSocket::default(),
        });
        let layout = Layout::new(0, LINE, SIZE);
        layout.initialise(&*model);
        let (mut producer, mut consumer) = (Producer::new(layout), Consumer::new(layout));
        (1..=queued).for_each(|number| produce(&model, &mut producer, number));

        let theirs = Arc::clone(&model);
        let thread = loom::thread::spawn(move || {
            (1..=raced).for_each(|number| produce(&theirs, &mut producer, queued + number));
        });
        (1..=queued + raced).for_each(|number| consume(&model, &mut consumer, number));
        thread.join().unwrap();
    });
}

#[test]
fn frames_arrive_whole_and_a_sleeping_consumer_is_woken() {
    check(Fault::None, 0, 2);
}

#[test]
fn a_full_ring_is_not_overwritten_and_a_sleeping_producer_is_woken() {
    check(Fault::None, 4, 2);
}

#[test]
#[should_panic(expected = "deadlock")]
fn the_model_catches_a_missing_fence() {
    check(Fault::NoFence, 0, 1);
}

#[test]
#[should_panic(expected = "torn")]
fn the_model_catches_a_missing_release() {
    check(Fault::NoRelease, 0, 1);
}
