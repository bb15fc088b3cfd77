//! A client's process. After each action it prints `calls N`, `flood N`, or `loss` and what went
//! wrong.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{process, thread};

use fastrand::Rng;
use ringport::Client;

use crate::load::{ACTIONS, Action, flood, graceful_shutdown};
use crate::{Outcome, token, wait_for_stop};

/// An action that takes this long has hung.
pub(crate) const HANG_TIMEOUT: Duration = Duration::from_secs(10);

const FLOOD: &str = "a flood";

static SHOULD_STOP: AtomicBool = AtomicBool::new(false);

/// Opens one session after another, each shared by up to three threads, unless it is for a flood.
pub(crate) fn run(address: &str, seed: u64, floods: bool) -> Outcome {
    thread::spawn(|| {
        wait_for_stop();
        SHOULD_STOP.store(true, Relaxed);
    });
    let mut random = Rng::with_seed(seed);
    while !SHOULD_STOP.load(Relaxed) {
        let client =
            &Client::builder().token(token()?).connect_timeout(HANG_TIMEOUT).connect(address)?;
        thread::scope(|scope| {
            if floods {
                return perform(vec![(FLOOD, flood); 50], client, &mut random);
            }
            for _ in 0..random.usize(1..=3) {
                let mut random = random.fork();
                scope.spawn(move || {
                    let count = random.usize(1..100);
                    let plan = (0..count).map(|_| ACTIONS[random.usize(..ACTIONS.len())]).collect();
                    perform(plan, client, &mut random);
                });
            }
        });
        perform(vec![("a graceful shutdown", graceful_shutdown)], client, &mut random);
    }
    Ok(())
}

/// Does each action in turn, beside a thread that ends the process if one hangs.
fn perform(plan: Vec<(&'static str, Action)>, client: &Client, random: &mut Rng) {
    let (link, (starting, started)) = (client.link(), mpsc::channel());
    thread::spawn(move || {
        let mut current = "nothing";
        loop {
            match started.recv_timeout(HANG_TIMEOUT) {
                Ok(name) => current = name,
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    println!("loss {current} over {link}: no answer in {HANG_TIMEOUT:?}");
                    process::exit(1);
                }
            }
        }
    });
    for (name, action) in plan.into_iter().take_while(|_| !SHOULD_STOP.load(Relaxed)) {
        let _ = starting.send(name);
        match action(client, random) {
            Ok(calls) if name == FLOOD => println!("flood {calls}"),
            Ok(calls) => println!("calls {calls}"),
            Err(error) => println!("loss {name} over {link}: {error}"),
        }
    }
}
