//! The real relay and watchlist under loom, which tries every interleaving of a worker, the standby
//! and a substitute. A session that nobody reads shows as a deadlock.

#![allow(clippy::duplicate_mod, reason = "the same code is compiled again on loom's locks")]
#![allow(dead_code, reason = "the simulation covers the pace, and a lack of threads")]

#[path = "relay.rs"]
mod relay;
#[path = "watchlist.rs"]
mod watchlist;

mod sync {
    pub(super) use loom::sync::atomic::AtomicBool;
    pub(super) use loom::sync::{Mutex, MutexGuard};
}

use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use loom::sync::{Condvar, Mutex};
use loom::thread;

use self::relay::{Relay, Taker};
use self::watchlist::Watchlist;

/// A bug to plant, to show that the model would catch it.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    TimerIsNotSet,
    ByteStartsNoWatch,
    WorkerRingsNoAlarm,
}

/// What the next frame asks of whoever reads it.
#[derive(Clone, Copy, Debug)]
enum Frame {
    /// A handler that returns at once.
    Quick,
    /// A handler that blocks until a later [`Frame::Cancel`] has been read.
    Blocks,
    /// The same, which asks for relief first.
    WaitsForSession,
    Cancel,
    /// A cancel that is sent once the handler before it has begun.
    LateCancel,
    /// Nothing more comes until the worker has the reader.
    Silence,
}

type Reader = std::slice::Iter<'static, Frame>;

/// Stays set until it has been waited for.
#[derive(Default)]
struct Event(Mutex<bool>, Condvar);

impl Event {
    fn set(&self) {
        *self.0.lock().unwrap() = true;
        self.1.notify_one();
    }

    fn wait(&self) {
        let mut is_set = self.0.lock().unwrap();
        while !std::mem::take(&mut *is_set) {
            is_set = self.1.wait(is_set).unwrap();
        }
    }
}

impl Wake for Event {
    fn wake(self: Arc<Self>) {
        self.set();
    }
}

/// What the standby has been woken for.
#[derive(Default)]
struct Pending {
    tick: bool,
    byte: bool,
    stop: bool,
}

struct Model {
    fault: Fault,
    relay: Relay<Reader, ()>,
    list: Watchlist<()>,
    standby: Event,
    pending: Mutex<Pending>,
    alarm: Event,
    cancel: Event,
    /// Handlers that have been relieved and have not returned yet, as the pool would count them.
    counted: Mutex<u32>,
}

impl Model {
    /// Reads until the frames end, and returns `true`, or until the reader has changed hands.
    fn read(self: &Arc<Self>, mut reader: Reader, is_worker: bool) -> bool {
        loop {
            if self.relay.is_worker_waiting() {
                assert!(!is_worker, "the worker waits for itself");
                self.notify(self.relay.give_back(reader));
                return false;
            }
            if !is_worker && matches!(reader.as_slice(), [Frame::Silence, ..]) {
                self.alarm.wait();
                continue;
            }
            let frame = match reader.next() {
                None => break,
                Some(Frame::Silence) => continue,
                Some(Frame::Cancel | Frame::LateCancel) => {
                    self.cancel.set();
                    continue;
                }
                Some(request) => request,
            };
            // A frame that has not been sent yet will ring the bell.
            let rings = matches!(reader.as_slice(), [Frame::LateCancel, ..]);
            let loan = self.relay.lend(reader, (), |_, _| rings);
            if loan.needs_watch && self.list.add(()) && self.fault != Fault::TimerIsNotSet {
                self.wake_standby(|pending| pending.tick = true);
            }
            if loan.is_armed {
                self.wake_standby(|pending| pending.byte = true);
            }
            if let Frame::WaitsForSession = frame {
                self.notify(self.relay.relieve(|()| self.count()));
            }
            if let Frame::Blocks | Frame::WaitsForSession = frame {
                self.cancel.wait();
            }
            let Some(reclaimed) = self.relay.reclaim(loan) else {
                let counted = &mut *self.counted.lock().unwrap();
                *counted = counted.checked_sub(1).expect("released before it was counted");
                return false;
            };
            reader = reclaimed;
        }
        self.notify(self.relay.end());
        true
    }

    fn count(&self) {
        *self.counted.lock().unwrap() += 1;
    }

    fn notify(self: &Arc<Self>, taker: Taker) {
        match taker {
            Taker::Nobody => {}
            Taker::Worker(worker) => worker.wake(),
            Taker::Substitute => {
                let model = Arc::clone(self);
                thread::spawn(move || model.relay.take_offer().map(|it| model.read(it, false)));
            }
        }
    }

    fn work(self: &Arc<Self>, mut reader: Reader) {
        let woken = Arc::<Event>::default();
        while !self.read(reader, true) {
            reader = loop {
                match self.relay.poll_return(&Waker::from(Arc::clone(&woken))) {
                    Poll::Ready(Some(reader)) => break reader,
                    Poll::Ready(None) => return,
                    Poll::Pending if self.fault == Fault::WorkerRingsNoAlarm => {}
                    Poll::Pending => self.alarm.set(),
                }
                woken.wait();
            };
        }
    }

    fn wake_standby(&self, why: fn(&mut Pending)) {
        why(&mut self.pending.lock().unwrap());
        self.standby.set();
    }

    fn stand_by(self: &Arc<Self>) {
        loop {
            self.standby.wait();
            let Pending { tick, byte, stop } = std::mem::take(&mut *self.pending.lock().unwrap());
            if stop {
                return drop(self.list.close());
            }
            let hears = byte && self.fault != Fault::ByteStartsNoWatch;
            let look = |(): &()| {
                self.relay.look(false, |()| self.count()).map(|taker| self.notify(taker)).is_some()
            };
            if (hears && self.relay.handle_wake_byte().1 && self.list.add(()))
                | (tick && self.list.tick(look))
            {
                self.wake_standby(|pending| pending.tick = true);
                // It ticks until a substitute has come, which it must be allowed to.
                thread::yield_now();
            }
        }
    }
}

fn check(fault: Fault, frames: &'static [Frame]) {
    let mut checker = loom::model::Builder::new();
    checker.preemption_bound = Some(2);
    checker.check(move || {
        let (standby, alarm, cancel, counted, pending) = Default::default();
        let (relay, list) = (Relay::new(), Watchlist::new());
        let model =
            Arc::new(Model { fault, relay, list, standby, alarm, cancel, counted, pending });
        let theirs = Arc::clone(&model);
        let standby = thread::spawn(move || theirs.stand_by());
        model.work(frames.iter());
        model.wake_standby(|pending| pending.stop = true);
        standby.join().unwrap();
    });
}

#[test]
fn a_cancel_reaches_a_handler_that_blocks_after_a_quick_one() {
    check(Fault::None, &[Frame::Quick, Frame::Blocks, Frame::Cancel]);
}

#[test]
fn a_cancel_that_rings_the_bell_reaches_a_handler_that_blocks() {
    check(Fault::None, &[Frame::Quick, Frame::Blocks, Frame::LateCancel]);
}

#[test]
#[should_panic(expected = "deadlock")]
fn the_model_catches_a_byte_that_starts_no_watch() {
    check(Fault::ByteStartsNoWatch, &[Frame::Blocks, Frame::LateCancel]);
}

#[test]
fn the_worker_gets_its_reader_back_from_a_substitute_that_sleeps() {
    check(Fault::None, &[Frame::WaitsForSession, Frame::Cancel, Frame::Silence]);
}

#[test]
#[should_panic(expected = "deadlock")]
fn the_model_catches_a_timer_that_is_not_set() {
    check(Fault::TimerIsNotSet, &[Frame::Blocks, Frame::Cancel]);
}

#[test]
#[should_panic(expected = "deadlock")]
fn the_model_catches_a_worker_that_rings_no_alarm() {
    check(Fault::WorkerRingsNoAlarm, &[Frame::WaitsForSession, Frame::Cancel, Frame::Silence]);
}
