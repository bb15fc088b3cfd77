//! One machine, and a peer that says anything.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use ringport_common::sync::Wakeups;
use ringport_wire::{Code, Error, Result};

use super::invariants::check_counts;
use crate::frame::{FIRST, Frame, Id};
use crate::limits::{MAX_UNSENT, WINDOW};
use crate::machine::{Budget, Machine, Next};
use ringport_golden as hex;

fn bytes(frame: &Frame<'_>) -> Vec<u8> {
    let mut record = Vec::new();
    frame.encode(&mut record);
    record
}

fn feed(machine: &mut Machine<()>, frame: &Frame<'_>) -> Result<()> {
    machine.on_record(&bytes(frame), &mut Wakeups::default())
}

fn greeted_server(budget: &Budget) -> Machine<()> {
    let mut machine = Machine::new(true, 1 << 20, budget);
    feed(&mut machine, &Frame::Hello { version: 1 }).unwrap();
    machine
}

fn open(id: Id, new: Id) -> Frame<'static> {
    Frame::Item { id, opens: Some(new), body: b"" }
}

#[test]
fn frames_are_the_golden_bytes() {
    let frames = [
        ("close", Frame::Close { id: 3, error: None }),
        (
            "close-with-error",
            Frame::Close { id: 3, error: Some(Error::new(Code::NotFound, "gone")) },
        ),
        ("credit", Frame::Credit { id: 3, amount: WINDOW / 2 }),
        ("hello", Frame::Hello { version: 1 }),
        ("item", Frame::Item { id: 3, opens: None, body: b"hi" }),
        ("last-message", Frame::LastMessage { id: 3 }),
        ("open", Frame::Item { id: FIRST, opens: Some(259), body: b"hi" }),
    ];
    let golden = hex::examples(include_str!(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../spec/golden/channels.hex"
    )));
    assert_eq!(golden, frames.iter().map(|(name, frame)| (*name, bytes(frame))).collect());
    for (name, frame) in frames {
        assert_eq!(Frame::decode(&golden[name]), Ok(frame));
    }
}

#[test]
fn each_violation_is_named() {
    let body = &vec![0; WINDOW as usize];
    let large = || Frame::Item { id: FIRST, opens: None, body };
    for (words, frames) in [
        ("second hello", vec![Frame::Hello { version: 1 }]),
        ("beyond its channel's window", vec![large(), large()]),
        ("after the last message", vec![Frame::LastMessage { id: FIRST }, large()]),
        ("not the peer's to take", vec![open(FIRST, 2)]),
        ("not the peer's to take", vec![open(FIRST, 3), open(FIRST, 3)]),
        ("never sent", vec![Frame::Credit { id: FIRST, amount: 1 }]),
    ] {
        let mut machine = greeted_server(&Budget::default());
        let (last, before) = frames.split_last().unwrap();
        before.iter().for_each(|frame| feed(&mut machine, frame).unwrap());
        let error = feed(&mut machine, last).unwrap_err();
        assert!(error.code() == Code::Protocol && error.message().contains(words), "{error:?}");
    }
}

#[test]
fn a_peer_that_reads_nothing_is_cut_off_however_many_requests_it_uses() {
    let budget = Budget::default();
    let mut machines: Vec<_> = (0..8).map(|_| greeted_server(&budget)).collect();
    let provoke =
        |count: usize| feed(&mut machines[count % 8], &open(2, 2 * count as Id + 1)).err();
    let error = (0..MAX_UNSENT / 100).find_map(provoke).expect("there is no limit");
    assert!(error.message().contains("reads nothing"), "{error:?}");
    assert!((MAX_UNSENT..MAX_UNSENT + 200).contains(&budget.unsent.load(Relaxed)));
    drop(machines);
    assert_eq!(budget.unsent.load(Relaxed), 0);
}

#[test]
fn channels_nested_100_000_deep_leave_no_entry() {
    let budget = Budget::default();
    let mut machine = greeted_server(&budget);
    let chain: Vec<_> = [FIRST].into_iter().chain((1..200_000).step_by(2)).collect();
    chain.windows(2).for_each(|ids| feed(&mut machine, &open(ids[0], ids[1])).unwrap());
    assert_eq!(machine.ends.len(), 100_001);
    machine.release(FIRST, &mut Wakeups::default());
    assert_eq!((machine.ends.len(), budget.held.load(Relaxed)), (0, 0));
}

fn arbitrary_record(rng: &mut Rng) -> Vec<u8> {
    let (id, body) = (rng.u64(..6), &vec![7; [0, 9, 100_000][rng.usize(..3)]]);
    let mut record = bytes(&match rng.u8(..12) {
        0 => Frame::Credit { id, amount: rng.u32(..300) },
        1 => Frame::LastMessage { id },
        2 => Frame::Close { id, error: Some(Error::from_wire(rng.u16(..30), body)) },
        3..6 => open(id, [1, 3, 5, Id::MAX][rng.usize(..4)]),
        _ => Frame::Item { id, opens: None, body },
    });
    let place = rng.usize(..record.len().min(17));
    match rng.u8(..20) {
        0 => record.truncate(place),
        1 => record[place] = rng.u8(..),
        _ => {}
    }
    record
}

#[test]
fn arbitrary_records_neither_panic_nor_leak() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..3000 {
        let (rng, budget) = (&mut Rng::with_seed(seed), Budget::default());
        let (mut machine, mut handles) = (greeted_server(&budget), vec![FIRST]);
        let wakeups = &mut Wakeups::default();
        for step in 0..=40 {
            // A trunk would stop at the first violation. Going on reaches further.
            match machine.on_record(&arbitrary_record(rng), wakeups) {
                Ok(()) => accepted += 1,
                Err(_) => refused += 1,
            }
            match (rng.choice(handles.clone()), rng.u8(..10)) {
                (Some(id), 0) => _ = machine.set_callback(id, (), wakeups),
                (Some(id), 1) => machine.close(id, None, wakeups),
                (Some(id), 2) => {
                    handles.retain(|&other| other != id);
                    machine.release(id, wakeups);
                }
                (Some(id), 3) if machine.may_send(id, 0, None) == Some(Ok(())) => {
                    handles.extend(machine.spend(id, 0, true).unwrap());
                }
                (Some(id), 4..8) => {
                    let queued = machine.receive(id, None).and_then(|next| next.ok().flatten());
                    handles.extend(queued.and_then(|queued| queued.channel));
                }
                _ => {}
            }
            if step == 40 {
                machine.finish(Err(Error::lost("cut")), wakeups);
            }
            while let Some((id, ())) = machine.effects.due.pop() {
                while let Next::Item(queued, ()) = machine.next_for_callback(id, (), wakeups) {
                    handles.extend(queued.channel);
                }
            }
            check_counts(&machine, &budget);
        }
        handles.into_iter().for_each(|id| machine.release(id, wakeups));
        assert_eq!((machine.ends.len(), budget.held.load(Relaxed)), (0, 0), "seed {seed}");
    }
    assert!(accepted > refused && refused > 10_000, "{accepted} accepted, {refused} refused");
}
