//! The ring on real shared memory, against a queue and against noise.

use std::collections::VecDeque;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use ringport_wire::Code;
use ringport_wire::frame::{Kind, RequestId};

use super::*;
use crate::segment::{Segment, Side};

const SIZE: usize = 4096;
const MAX_PAYLOAD: usize = SIZE / 4 - PREFIX;

struct Ring {
    memory: Segment,
    producer: Producer,
    consumer: Consumer,
}

impl Ring {
    fn new() -> Self {
        let (memory, _) = Segment::create(SIZE as u32).unwrap();
        let layout = memory.ring_to(Side::Server);
        Self { memory, producer: Producer::new(layout), consumer: Consumer::new(layout) }
    }

    fn send(&mut self, payload: &[u8]) -> Result<bool> {
        let fits = self.producer.has_room(&self.memory, payload.len())?;
        if fits {
            let header = Header::new(Kind::Record, RequestId(7));
            self.producer.push(
                &self.memory,
                Header { len: payload.len() as u32, ..header }.pack(),
                payload,
                [CopyMethod::Cache, CopyMethod::Memory][payload.len() % 2],
            );
        }
        Ok(fits)
    }

    fn receive(&mut self) -> Result<Option<Vec<u8>>> {
        let mut payload = Bytes::new();
        let header = self.consumer.pop(&self.memory, &mut payload)?;
        self.consumer.release(&self.memory);
        Ok(header.map(|_| payload.to_vec()))
    }
}

#[test]
fn cursors_cross_their_maximum_without_loss() {
    let mut ring = Ring::new();
    assert!(ring.producer.position > u64::MAX - SIZE as u64);
    for number in 0u32..1000 {
        assert!(ring.send(&number.to_le_bytes()).unwrap());
        assert_eq!(ring.receive().unwrap().unwrap(), number.to_le_bytes());
    }
    assert!(ring.producer.position < 1 << 20);
}

#[test]
fn an_old_payload_that_looks_like_a_stamp_is_not_a_frame() {
    let mut ring = Ring::new();
    let next_lap = ring.producer.position.wrapping_add((SIZE + LINE) as u64);
    let mut forgery = vec![0; LINE - PREFIX];
    forgery.extend(stamp(next_lap).to_le_bytes());
    forgery.extend(Header::new(Kind::Cancel, RequestId(1)).to_bytes());
    assert!(ring.send(&forgery).unwrap());
    assert_eq!(ring.receive().unwrap(), Some(forgery));
    while ring.consumer.position != next_lap {
        assert!(ring.send(&[]).unwrap());
        assert_eq!(ring.receive().unwrap(), Some(vec![]));
    }
    assert_eq!(ring.receive().unwrap(), None);
}

#[test]
fn a_cursor_outside_the_ring_is_a_violation() {
    let mut ring = Ring::new();
    while ring.send(&[]).unwrap() {}
    ring.memory.store(ring.producer.layout.released, ring.producer.position + 64, Relaxed);
    assert_eq!(ring.send(&[]).unwrap_err().code(), Code::Protocol);
}

#[test]
fn a_frame_longer_than_the_ring_allows_is_a_violation() {
    let mut ring = Ring::new();
    let header = Header { len: MAX_PAYLOAD as u32 + 1, ..Header::new(Kind::Record, RequestId(0)) };
    ring.producer.push(&ring.memory, header.pack(), &[], CopyMethod::Cache);
    assert_eq!(ring.receive().unwrap_err().code(), Code::Protocol);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_ring_is_a_queue(
        steps in prop::collection::vec(prop::option::weighted(0.55, 0..=MAX_PAYLOAD), 0..400),
    ) {
        let (mut ring, mut model) = (Ring::new(), VecDeque::new());
        for (number, step) in steps.into_iter().enumerate() {
            match step.map(|len| (0..len).map(|at| (at + number) as u8).collect::<Vec<_>>()) {
                Some(payload) if ring.send(&payload).unwrap() => model.push_back(payload),
                Some(_) => prop_assert!(model.len() >= 3, "full with {} frames", model.len()),
                None => prop_assert_eq!(ring.receive().unwrap(), model.pop_front()),
            }
        }
    }

    #[test]
    fn noise_behind_valid_stamps_stays_in_bounds(
        frames in prop::collection::vec((0u64..1100, 0u64..18, any::<[u64; 2]>()), 0..200),
    ) {
        let mut ring = Ring::new();
        for (len, kind, [second, cursor]) in frames {
            let (layout, at) = (ring.consumer.layout, ring.consumer.position);
            for (word, value) in [stamp(at), kind << 32 | len, second].into_iter().enumerate() {
                ring.memory.store(layout.offset(at) + 8 * word, value, Relaxed);
            }
            match ring.receive() {
                Ok(payload) => prop_assert_eq!(payload.map(|p| p.len()), Some(len as usize)),
                Err(error) => prop_assert_eq!(error.code(), Code::Protocol),
            }
            ring.memory.store(layout.released, cursor, Relaxed);
            if let Err(error) = ring.send(&[0; MAX_PAYLOAD]) {
                prop_assert_eq!(error.code(), Code::Protocol);
            }
        }
    }
}
