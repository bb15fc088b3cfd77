//! Members that are replaced again and again, and the clients that outlive them.
//!
//! Each calling thread numbers its requests and has a word in a file, to which the handler writes
//! the number of each request that it runs. So the handler can tell that a request ran twice, and
//! the caller that a request was answered without having run.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use ringport::{Client, Code, Error, Server, Shutdown, typed};

use crate::client::HANG_TIMEOUT;
use crate::{Outcome, token, wait_for_stop};

/// Calls between two lines of a client's output.
const CALLS_PER_LINE: u64 = 100;

/// The number of the last request that has run, for each calling thread.
struct Runs(File);

impl Runs {
    fn open(path: &str) -> Outcome<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        Ok(Self(file))
    }

    fn last(&self, caller: u64) -> u64 {
        let mut word = [0; 8];
        let _ = self.0.read_at(&mut word, 8 * caller);
        u64::from_le_bytes(word)
    }
}

/// A member's process. It prints its address, and drains when it is told to stop.
pub(crate) fn member(address: &str, runs: &str) -> Outcome {
    let runs = Runs::open(runs)?;
    let count = typed(move |(caller, number): (u64, u64)| {
        if runs.last(caller) >= number {
            println!("loss request {number} of caller {caller} runs twice, or late");
        }
        runs.0.write_all_at(&number.to_le_bytes(), 8 * caller).map_err(Error::failed)?;
        Ok(number)
    });
    let server =
        Server::builder().token(token()?).shared(true).service("count", count).listen(address)?;
    println!("{}", server.address());
    wait_for_stop();
    server.start_shutdown(Shutdown::Graceful);
    server.wait_timeout(HANG_TIMEOUT).map_err(|_| "a member hangs".into())
}

/// A process with a client that reconnects, and one that balances, on each entry of `address`. No
/// call may fail unless the members `are_killed`.
pub(crate) fn clients(address: &str, runs: &str, are_killed: bool) -> Outcome {
    let (runs, should_stop) = (&Runs::open(runs)?, &AtomicBool::new(false));
    let options = Client::builder().token(token()?).reconnect(true);
    let kinds = address.split(',').flat_map(|entry| [(entry, false), (entry, true)]);
    let clients = kinds.map(|(entry, balance)| options.clone().balance(balance).connect(entry));
    let clients = clients.collect::<Result<Vec<_>, _>>()?;
    thread::scope(|scope| {
        for (client, caller) in clients.iter().zip(0..) {
            scope.spawn(move || {
                for number in (runs.last(caller) + 1..).take_while(|_| !should_stop.load(Relaxed)) {
                    call(client, runs, (caller, number), are_killed);
                }
            });
        }
        wait_for_stop();
        should_stop.store(true, Relaxed);
    });
    Ok(())
}

fn call(client: &Client, runs: &Runs, (caller, number): (u64, u64), are_killed: bool) {
    match client.request("count").timeout(HANG_TIMEOUT).call_typed::<u64>(&(caller, number)) {
        Ok(echoed) if echoed == number && runs.last(caller) == number => {}
        Err(error)
            if are_killed && error.code() == Code::ConnectionLost && error.may_have_run() => {}
        outcome => println!("loss a call across a restart, over {}: {outcome:?}", client.link()),
    }
    if number.is_multiple_of(CALLS_PER_LINE) {
        println!("calls {CALLS_PER_LINE}");
        // Leaves most of the machine to the other clients.
        thread::sleep(Duration::from_millis(20));
    }
}
