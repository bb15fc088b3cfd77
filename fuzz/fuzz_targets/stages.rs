//! A peer's offer of stages, and then its compressed messages.

#![no_main]

use std::sync::Arc;
use std::task::Waker;

use libfuzzer_sys::fuzz_target;
use ringport::Result;
use ringport::hook::{Hook, Proposal, Transform};
use ringport::pipeline::{Direction, Stages, compression};
use ringport_fuzz::Input;

const LIMIT: usize = 100_000;

fuzz_target!(|bytes: &[u8]| {
    let mut input = Input(bytes);
    let name = if input.array::<1>()[0] % 2 == 0 { "deflate" } else { "zstd" };
    let stages = Stages::from(compression::by_name(name).unwrap());
    let mut offer = stages.offer();
    let agree = |offer: &[_]| stages.agree(Proposal::new(true, offer, LIMIT));
    let sender = agree(&offer).unwrap().unwrap().transform;
    offer[0].parameters.extend(input.bytes());
    let Ok(Some(receiver)) = agree(&offer) else { return };

    let (max_len, mut is_honest) = (Proposal::new(true, &offer, LIMIT).max_len, true);
    while let Some(repeats) = input.choice() {
        let message = input.bytes().repeat(usize::from(repeats).pow(2) / 16 + 1);
        let packed = pass(&sender, Direction::Outgoing, message.clone()).unwrap();
        let sent = input.message(std::slice::from_ref(&packed));
        is_honest &= sent == packed;
        let Ok(received) = pass(&receiver.transform, Direction::Incoming, sent) else {
            return assert!(!is_honest || message.len() > LIMIT, "an honest message is refused");
        };
        assert!(received.len() <= max_len.max(packed.len() + 256), "it inflated past the limit");
        assert!(!is_honest || received == message, "an honest message has changed");
    }
});

fn pass(side: &Arc<dyn Transform>, direction: Direction, message: Vec<u8>) -> Result<Vec<u8>> {
    side.push(direction, message);
    loop {
        match side.poll_next(direction, Waker::noop()) {
            Some(outcome) => return outcome,
            None => std::thread::yield_now(),
        }
    }
}
