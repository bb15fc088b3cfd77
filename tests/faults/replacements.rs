//! Servers that are replaced or killed again and again, under load from clients that reconnect.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{process, thread};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::ForkResult;
use ringport::{Client, Code, LinkKind, Request, Responder, Result, Shutdown};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    a_hundred_graceful_restarts_fail_no_call_and_run_none_twice,
    after_a_hundred_kills_each_call_has_run_once_or_says_that_it_may_have,
    a_loss_and_a_return_are_logged_once_each,
    a_forked_child_gets_a_session_of_its_own,
);

const CLIENTS: u64 = 8;
const ROUNDS: usize = 100;
/// The file to which each handler adds its request's number.
const RUNS: &str = "runs";

/// A request's number, and the error that it ended in: its code, and whether it may have run.
type Failure = (u64, u16, bool);

/// A member in another process. It reports its address, and then that it has been called.
fn start_member(address: &str) -> (Process, String) {
    serve_elsewhere(address, |address, parent| {
        let runs = File::options().append(true).create(true).open(folder().join(RUNS)).unwrap();
        let (called, first_call) = std::sync::mpsc::channel();
        let count = move |mut request: Request, responder: Responder| {
            (&runs).write_all(request.body()).unwrap();
            let _ = called.send(());
            if let Some(mut upload) = request.take_upload() {
                while let Ok(Some(_)) = upload.next_record() {}
            }
            responder.body(request.body());
        };
        let server = services().shared(true).service("count", count).listen(&address).unwrap();
        parent.send(server.address());
        first_call.recv().unwrap();
        drop(first_call);
        parent.send(());
        parent.receive::<()>();
        server.start_shutdown(Shutdown::Graceful);
        server.wait();
    })
}

/// Makes the request `number`, in one of the ways that there are.
fn make_request(client: &Client, number: u64) -> Result<()> {
    let body = number.to_le_bytes();
    let reply = match number % 4 {
        0 => client.call("count", body),
        1 => block_on(client.call_async("count", body)),
        2 => client.submit("count", body)?.wait(),
        _ => {
            let (mut upload, call) = client.request("count").duplex(body)?;
            upload.write("record")?;
            upload.finish();
            call.wait()
        }
    };
    reply.map(|reply| assert_eq!(reply, body))
}

/// A client with two threads that call until it is sent `()`. It then reports how far each got, and
/// what failed. Every second one balances.
fn start_client(address: &str, index: u64) -> Process {
    spawn((address.to_owned(), index), |(address, index), parent| {
        let client = &builder().reconnect(true).balance(index % 2 == 1).connect(&address).unwrap();
        let is_over = &AtomicBool::new(false);
        let work = |first: u64| {
            let numbers = (first..).take_while(|_| !is_over.load(Relaxed));
            let mut outcome = (first..first, Vec::<Failure>::new());
            for number in numbers {
                let failure = make_request(client, number).err();
                outcome.1.extend(failure.map(|it| (number, it.code().number(), it.may_have_run())));
                outcome.0.end = number + 1;
                // Leaves the servers that are starting some of the two cores.
                thread::sleep(Duration::from_micros(200));
            }
            outcome
        };
        thread::scope(|scope| {
            let threads = [0, 1].map(|half| scope.spawn(move || work((2 * index + half) << 32)));
            parent.receive::<()>();
            is_over.store(true, Relaxed);
            parent.send(threads.map(|thread| thread.join().unwrap()));
        });
    })
}

/// Replaces the server under load, ending the old one by `end`. Checks that each request has run as
/// often as its outcome says, and returns the failures.
fn replace_under_load(link: LinkKind, end: fn(Process)) -> Vec<Failure> {
    let (mut server, address) = start_member(&fresh_address(link));
    let clients: Vec<_> = (0..CLIENTS).map(|index| start_client(&address, index)).collect();
    for _ in 0..ROUNDS {
        server.receive::<()>();
        end(std::mem::replace(&mut server, start_member(&address).0));
    }
    let (mut made, mut failures) = (Vec::new(), Vec::new());
    for client in clients {
        client.send(());
        for (numbers, failed) in client.receive::<[(std::ops::Range<u64>, Vec<Failure>); 2]>() {
            made.extend(numbers);
            failures.extend(failed);
        }
        client.join();
    }
    let mut runs = HashMap::<u64, u32>::new();
    for number in fs::read(folder().join(RUNS)).unwrap().as_chunks().0 {
        *runs.entry(u64::from_le_bytes(*number)).or_default() += 1;
    }
    let may_have_run: HashMap<_, _> =
        failures.iter().map(|&(number, _, may)| (number, may)).collect();
    for number in &made {
        let allowed = may_have_run.get(number).map_or(1..=1, |&may| 0..=u32::from(may));
        let times = runs.remove(number).unwrap_or(0);
        assert!(allowed.contains(&times), "request {number:x} has run {times} times");
    }
    assert!(runs.is_empty() && made.len() > ROUNDS);
    eprintln!("{} calls, of which {} failed", made.len(), failures.len());
    failures
}

fn a_hundred_graceful_restarts_fail_no_call_and_run_none_twice(link: LinkKind) {
    let drain = |server: Process| {
        server.send(());
        server.join();
    };
    assert_eq!(replace_under_load(link, drain), []);
}

fn after_a_hundred_kills_each_call_has_run_once_or_says_that_it_may_have(link: LinkKind) {
    let mut failures = replace_under_load(link, Process::kill);
    failures.retain(|&(_, code, may_have_run)| {
        (code, may_have_run) != (Code::ConnectionLost.number(), true)
    });
    assert_eq!(failures, []);
}

fn a_loss_and_a_return_are_logged_once_each(link: LinkKind) {
    let start = |address: &str| {
        serve_elsewhere(address, |at, parent| stand_by(services().shared(true), &at, parent))
    };
    let (log, (first, address)) = (Log::capture(), start(&lasting_address(link)));
    let client = builder().reconnect(true).connect(&address).unwrap();
    client.wait_connected().unwrap();
    let (second, _) = start(&address);
    first.send(());
    first.join();
    client.call("echo", "").unwrap();
    assert_eq!(log.text(), "", "a move with no gap is no news");

    second.kill();
    assert_eq!(code(client.call_timeout("echo", "", 10 * BRIEFLY)), Code::TimedOut);
    let _third = start(&address);
    await_that(|| log.text().contains("connected after waiting"));
    let text = log.text();
    let [lost, back] = text.lines().collect::<Vec<_>>()[..] else { panic!("{text}") };
    assert!(
        lost.contains("not connected") && lost.contains(&address) && back.contains(&address),
        "{text}"
    );
}

#[allow(unsafe_code, reason = "there is no safe way to fork")]
fn a_forked_child_gets_a_session_of_its_own(link: LinkKind) {
    let server = serve(link, services());
    let parent = server.visitor(|address, test| {
        let client = builder().reconnect(true).connect(&address).unwrap();
        let inherited = client.submit("until_cancelled", "").unwrap();
        let id = client.session_id();
        test.meet("connected");
        // SAFETY: the only other thread is the client's own, which the child has to do without.
        match unsafe { nix::unistd::fork() }.unwrap() {
            ForkResult::Child => {
                assert_eq!(client.call("echo", "child").unwrap(), "child");
                assert_ne!(client.session_id(), id);
                assert_eq!(code(inherited.wait()), Code::Forked);
                client.close();
                process::exit(0);
            }
            ForkResult::Parent { child } => {
                assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)))
            }
        }
        assert_eq!(
            (client.call("echo", "parent").unwrap().into_body(), client.session_id()),
            ("parent".into(), id)
        );
        test.meet("forked");
    });
    parent.meet("connected");
    parent.meet("forked");
    parent.join();
    assert_eq!(server.stats().sessions_opened, 2);
}
