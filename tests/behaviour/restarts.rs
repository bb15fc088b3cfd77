//! Servers that die, start again, and compete for an address.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use ringport::{Code, LinkKind};

use crate::support::*;

on_both_links!(
    every_waiting_caller_learns_that_the_server_was_killed,
    a_server_killed_at_any_moment_can_start_again,
    a_second_server_is_refused_and_the_first_is_unharmed,
    of_servers_that_start_at_once_exactly_one_listens,
    a_server_that_cannot_have_every_entry_keeps_none,
);

/// The address that a server listens on, or the message of its `ADDRESS_IN_USE`.
type Outcome = Result<String, String>;

/// A process that listens as soon as it has met the step "listen", and then sends its [`Outcome`].
fn prepare(address: &str) -> Process {
    spawn(address.to_owned(), |address, parent| {
        parent.meet("listen");
        // `manual` never answers, and `running` says how often it has been called.
        let held = Arc::<Mutex<Vec<_>>>::default();
        let counted = Arc::clone(&held);
        let server = services()
            .inline_service("manual", move |_, responder| held.lock().unwrap().push(responder))
            .inline_service("running", move |_, it| {
                it.body(counted.lock().unwrap().len().to_string())
            })
            .listen(&address);
        parent.send(server.as_ref().map(|server| server.address()).map_err(|error| {
            assert_eq!(error.code(), Code::AddressInUse, "{error}");
            error.to_string()
        }));
        parent.stay();
    })
}

/// A server in another process, and its address.
pub(crate) fn start(address: &str) -> (Process, String) {
    let server = prepare(address);
    server.meet("listen");
    let address = server.receive::<Outcome>().unwrap();
    (server, address)
}

fn every_waiting_caller_learns_that_the_server_was_killed(link: LinkKind) {
    let (server, address) = start(&fresh_address(link));
    let client = connect(&address);
    let mut stream = client.submit("endless", "more").unwrap();
    stream.next_record().unwrap();
    let (mut upload, _call) = client.request("until_cancelled").duplex("").unwrap();
    let [first, second] = [(); 2].map(|()| client.submit("until_cancelled", "").unwrap());
    let waiters = [
        thread::spawn(move || code(first.wait())),
        thread::spawn(move || code(second.wait())),
        thread::spawn(move || code((0..).try_for_each(|_| stream.next_record().map(drop)))),
        thread::spawn(move || code((0..).try_for_each(|_| upload.write("more")))),
    ];
    client.call("echo", "").unwrap();
    server.kill();
    assert_eq!(waiters.map(|waiter| waiter.join().unwrap()), [Code::ConnectionLost; 4]);
    assert_fails(client.call("echo", ""), Code::ConnectionLost, "connection lost");
}

fn a_server_killed_at_any_moment_can_start_again(link: LinkKind) {
    let (address, mut random) = (lasting_address(link), fastrand::Rng::with_seed(3));
    for round in 0..60 {
        // The delay picks the moment, from before the socket exists to the middle of calls.
        let mut kill_soon = |server: Process| {
            thread::sleep(Duration::from_micros(random.u64(..20 << (round % 8))));
            server.kill();
        };
        let starting = prepare(&address);
        starting.meet("listen");
        kill_soon(starting);

        let (running, _) = start(&address);
        let client = connect(&address);
        assert_eq!(client.call("echo", "up").unwrap(), "up");
        let body = pattern(round, 1 << (round % 20));
        let call = move |_| client.call("echo", &body).map(|reply| assert_eq!(reply, body));
        let caller = thread::spawn(move || (0..).try_for_each(call));
        kill_soon(running);
        assert_eq!(code(caller.join().unwrap()), Code::ConnectionLost);
    }
}

fn a_second_server_is_refused_and_the_first_is_unharmed(link: LinkKind) {
    let (_first, address) = start(&fresh_address(link));
    let client = connect(&address);
    assert_fails(services().listen(&address), Code::AddressInUse, &address);
    assert_eq!(client.call("echo", "old").unwrap(), "old");
    assert_eq!(connect(&address).call("echo", "new").unwrap(), "new");
}

fn of_servers_that_start_at_once_exactly_one_listens(link: LinkKind) {
    let address = lasting_address(link);
    for _ in 0..20 {
        let rivals = [(); 3].map(|()| prepare(&address));
        rivals.iter().for_each(|rival| assert_eq!(rival.receive::<String>(), "listen"));
        rivals.iter().for_each(|rival| rival.send("listen"));
        let refusals: Vec<_> = rivals.iter().filter_map(|r| r.receive::<Outcome>().err()).collect();
        assert_eq!(refusals.len(), 2, "{refusals:?}");
        assert!(refusals.iter().all(|refusal| refusal.contains(&address)), "{refusals:?}");
        assert_eq!(connect(&address).call("echo", "up").unwrap(), "up");
    }
}

fn a_server_that_cannot_have_every_entry_keeps_none(link: LinkKind) {
    let (_first, taken) = start(&fresh_address(link));
    assert_fails(services().listen(&format!("spare,{taken}")), Code::AddressInUse, &taken);
    assert_eq!(code(builder().connect("spare")), Code::Unreachable);
    assert_eq!(services().listen("spare").unwrap().address(), "spare");
}
