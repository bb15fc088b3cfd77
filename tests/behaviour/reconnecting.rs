//! A client that outlives its sessions.

use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use ringport::{Call, Client, Code, LinkKind, Result, Shutdown, Token};

use crate::outcomes::verdict;
use crate::restarts::start;
use crate::support::*;

on_both_links!(
    a_client_may_be_made_before_its_server,
    a_call_waits_for_a_server_only_so_long,
    a_wrong_token_is_not_waited_out,
    what_may_have_run_is_sent_again_only_if_it_is_idempotent,
    a_request_that_kills_its_servers_is_given_up,
    open_streams_end_in_an_error_and_the_client_goes_on,
    a_draining_server_sends_its_client_away_before_it_refuses_anything,
    a_submitted_call_is_sent_again_however_it_is_waited_for,
    a_call_that_waits_for_a_server_can_be_cancelled_and_interrupted,
    a_canceller_follows_its_request_to_the_next_server,
    an_upload_starts_only_where_it_is_admitted,
    an_event_loop_keeps_its_descriptor,
    closing_ends_every_wait_and_leaves_nothing,
    a_shutdown_waits_for_calls_on_earlier_sessions_too,
    a_session_that_expires_is_opened_again_by_the_next_call,
);
on_shared_memory!(
    the_address_is_tried_afresh_each_time,
    a_request_that_a_dead_server_never_read_is_sent_again
);

fn reconnecting(address: &str) -> Client {
    builder().reconnect(true).connect(address).unwrap()
}

/// A server in this process, and a client of it with a call that the server has refused. The client
/// does not know, since an inline handler has kept the notice from being sent.
fn refused_call(address: &str, service: &str) -> (Host, Client, Call) {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let hold = move |_, responder: ringport::Responder| {
        let _ = released.lock().unwrap().recv();
        responder.body("");
    };
    let server = serve_at(address, services().inline_service("hold", hold));
    let client = reconnecting(address);
    let held = client.submit("hold", "").unwrap();
    server.await_state("p1");
    server.start_shutdown(Shutdown::Graceful);
    let call = client.submit(service, "again").unwrap();
    drop(release);
    held.wait().unwrap();
    server.wait();
    (server, client, call)
}

fn a_client_may_be_made_before_its_server(link: LinkKind) {
    let address = lasting_address(link);
    let client = reconnecting(&address);
    assert!(!client.is_connected() && client.services().is_empty());
    assert_eq!((client.link(), client.address(), client.session_id()), (link, &*address, 0));
    assert_eq!(verdict(client.request("echo").try_submit("")), (Code::WouldBlock, false));
    thread::scope(|scope| {
        let blocking = scope.spawn(|| client.call("echo", "blocking"));
        let future = scope.spawn(|| block_on(client.call_async("echo", "async")));
        let _server = serve_at(&address, services());
        assert_eq!(blocking.join().unwrap().unwrap(), "blocking");
        assert_eq!(future.join().unwrap().unwrap(), "async");
        assert!(client.is_connected() && client.services().contains(&"echo"));
    });
    await_that(|| !client.is_connected());
    let _server =
        serve_at(&address, services().service("added", |_, responder| responder.body("new")));
    block_on(client.wait_connected_async()).unwrap();
    assert_eq!(client.call("added", "").unwrap(), "new");
}

fn a_call_waits_for_a_server_only_so_long(link: LinkKind) {
    let address = lasting_address(link);
    let client = builder().reconnect(true).reconnect_timeout(BRIEFLY).connect(&address).unwrap();
    for is_async in [false, true] {
        for (timeout, code) in [(None, Code::Unreachable), (Some(2 * BRIEFLY), Code::TimedOut)] {
            let request = client.request("echo").timeout(timeout);
            let outcome =
                if is_async { block_on(request.call_async("")) } else { request.call("") };
            assert_eq!(verdict(outcome.clone()), (code, false));
            assert_fails(outcome, code, "no server is listening");
        }
    }
    assert_fails(client.wait_connected_timeout(BRIEFLY), Code::TimedOut, &address);
}

fn a_wrong_token_is_not_waited_out(link: LinkKind) {
    let address = lasting_address(link);
    let wrong = builder()
        .token(Token::new("wrong").unwrap())
        .reconnect(true)
        .reconnect_timeout(Duration::MAX);
    let early = wrong.connect(&address).unwrap();
    let _server = serve_at(&address, services());
    if link == LinkKind::Tcp {
        assert_fails(early.call("echo", ""), Code::Denied, "token is wrong");
        let late = wrong.connect(&address).and_then(|client| client.wait_connected());
        assert_fails(late, Code::Denied, "token is wrong");
    }
    assert_fails(
        wrong.connect(&format!("{address},tls://127.0.0.1:1")),
        Code::Invalid,
        "TLS needs",
    );
}

fn what_may_have_run_is_sent_again_only_if_it_is_idempotent(link: LinkKind) {
    let (first, address) = start(&lasting_address(link));
    let client = reconnecting(&address);
    thread::scope(|scope| {
        let call = |is_idempotent| {
            let request = || client.request("manual").idempotent(is_idempotent);
            let submitted = request().submit("submitted").unwrap();
            let (called, awaited) = (request(), request());
            [
                scope.spawn(move || submitted.wait()),
                scope.spawn(move || called.call("called")),
                scope.spawn(move || block_on(awaited.call_async("awaited"))),
            ]
        };
        let (once, repeatable) = (call(false), call(true));
        await_eq(|| client.call("running", "").unwrap(), "6");
        first.kill();
        assert_eq!(once.map(|it| verdict(it.join().unwrap())), [(Code::ConnectionLost, true); 3]);
        let second = serve_at(&address, services());
        for (request, responder) in [(); 3].map(|()| second.next_request()) {
            responder.body(request.body());
        }
        assert_eq!(
            repeatable.map(|it| it.join().unwrap().unwrap()),
            ["submitted", "called", "awaited"]
        );
        assert_eq!(second.stats().traffic.requests, 3);
    });
}

fn a_request_that_kills_its_servers_is_given_up(link: LinkKind) {
    let address = lasting_address(link);
    let client = builder().reconnect(true).connect(&address).unwrap();
    let caller = thread::spawn(move || client.request("die").idempotent(true).call(""));
    for _ in 0..4 {
        let server = spawn(address.clone(), |address, _| {
            services()
                .service("die", |_, _| std::process::exit(9))
                .listen(&address)
                .unwrap()
                .wait();
        });
        assert_eq!(server.wait().code(), Some(9));
    }
    assert_eq!(verdict(caller.join().unwrap()), (Code::ConnectionLost, true));

    // The last try did not run, and an earlier one may have.
    let (server, _) = start(&address);
    let client = builder().reconnect(true).reconnect_timeout(BRIEFLY).connect(&address).unwrap();
    client.wait_connected().unwrap();
    let call = client.request("manual").idempotent(true).submit("").unwrap();
    await_eq(|| client.call("running", "").unwrap(), "1");
    server.kill();
    assert_eq!(verdict(call.wait()), (Code::Unreachable, true));
}

fn a_request_that_a_dead_server_never_read_is_sent_again(link: LinkKind) {
    let (first, address) = start(&lasting_address(link));
    let client = reconnecting(&address);
    client.call("echo", "").unwrap();
    first.pause();
    // Some lie in the ring, and the others wait for room in it.
    let calls: Vec<_> =
        (0..50).map(|seed| client.submit("echo", pattern(seed, 5000)).unwrap()).collect();
    first.signal(Signal::SIGKILL);
    first.wait();
    let _second = serve_at(&address, services());
    for (seed, call) in calls.into_iter().enumerate() {
        assert_eq!(call.wait().unwrap(), pattern(seed, 5000));
    }
}

fn open_streams_end_in_an_error_and_the_client_goes_on(link: LinkKind) {
    let (first, address) = start(&lasting_address(link));
    let client = reconnecting(&address);
    let mut stream = client.request("endless").idempotent(true).submit("more").unwrap();
    stream.next_record().unwrap();
    let (mut upload, _call) = client.request("manual").idempotent(true).duplex("").unwrap();
    first.kill();
    let _second = serve_at(&address, services());
    assert_eq!(
        verdict((0..).try_for_each(|_| stream.next_record().map(drop))),
        (Code::ConnectionLost, true)
    );
    assert_eq!(verdict((0..).try_for_each(|_| upload.write("more"))), (Code::ConnectionLost, true));
    assert_eq!(client.call("echo", "next").unwrap(), "next");
}

fn a_draining_server_sends_its_client_away_before_it_refuses_anything(link: LinkKind) {
    let first = serve(link, services().shared(true));
    let client = reconnecting(first.address());
    let running = client.submit("manual", "").unwrap();
    let responder = first.next_responder();
    let second = serve_at(first.address(), services().shared(true));
    first.start_shutdown(Shutdown::Graceful);
    // The client makes no call meanwhile, and its old session stays open.
    second.await_state("idle");
    await_eq(|| client.session_id(), second.session().id);
    assert_eq!(client.call("echo", "moved").unwrap(), "moved");
    responder.body("finished");
    assert_eq!(running.wait().unwrap(), "finished");
    first.wait();
    assert_eq!((first.stats().traffic.requests, first.stats().traffic.errors), (1, 0));
}

fn a_submitted_call_is_sent_again_however_it_is_waited_for(link: LinkKind) {
    let ways: [fn(Call) -> Result<ringport::Reply>; 6] = [
        Call::wait,
        |call| block_on(call.wait_async()),
        |mut call| call.wait_timeout(PATIENCE),
        |mut call| call.next_record().map(drop).and_then(|()| call.wait()),
        |mut call| {
            block_on(std::future::poll_fn(|context| call.poll_next_record(context).map_ok(drop)))?;
            call.wait()
        },
        |mut call| {
            loop {
                match call.try_wait() {
                    Err(error) if error.code() == Code::WouldBlock => thread::yield_now(),
                    answer => return answer,
                }
            }
        },
    ];
    let address = lasting_address(link);
    for wait in ways {
        let (_, _client, mut call) = refused_call(&address, "echo");
        assert_eq!(code(call.wait_timeout(BRIEFLY)), Code::TimedOut);
        let _second = serve_at(&address, services());
        assert_eq!(wait(call).unwrap(), "again");
    }
}

fn a_call_that_waits_for_a_server_can_be_cancelled_and_interrupted(link: LinkKind) {
    let (_, _client, mut call) = refused_call(&lasting_address(link), "echo");
    assert_eq!(code(call.wait_timeout(BRIEFLY)), Code::TimedOut);
    let canceller = call.canceller();
    thread::scope(|scope| {
        scope.spawn(|| canceller.interrupt());
        assert_eq!(code(call.next_record()), Code::WouldBlock);
        scope.spawn(|| canceller.cancel());
        assert_eq!(verdict(call.wait()), (Code::Cancelled, false));
    });
}

fn a_canceller_follows_its_request_to_the_next_server(link: LinkKind) {
    let address = lasting_address(link);
    let (_, _client, call) = refused_call(&address, "until_cancelled");
    let (canceller, second) = (call.canceller(), serve_at(&address, services()));
    let caller = thread::spawn(|| call.wait());
    second.await_state("p1");
    canceller.cancel();
    assert_eq!(code(caller.join().unwrap()), Code::Cancelled);
}

fn an_upload_starts_only_where_it_is_admitted(link: LinkKind) {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let hold = move |_, responder: ringport::Responder| {
        let _ = released.lock().unwrap().recv();
        responder.body("");
    };
    let first = serve(link, services().shared(true).inline_service("hold", hold));
    let client = reconnecting(first.address());
    let _held = client.submit("hold", "").unwrap();
    first.await_state("p1");
    let second = serve_at(first.address(), services().shared(true));
    first.start_shutdown(Shutdown::Graceful);
    let mut opening = Box::pin(client.request("manual").duplex_async(""));
    let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
    assert!((0..3).all(|_| opening.as_mut().poll(context).is_pending()));
    drop(release);
    let (mut upload, _call) = block_on(opening).unwrap();
    upload.write("first").unwrap();
    let (mut request, responder) = second.next_request();
    assert_eq!(request.take_upload().unwrap().next_record().unwrap(), Some(&b"first"[..]));
    responder.body("");
}

fn an_event_loop_keeps_its_descriptor(link: LinkKind) {
    let address = lasting_address(link);
    let (_, client, mut call) = refused_call(&address, "echo");
    let descriptor = client.event_fd().unwrap().as_raw_fd();
    let run_until = |step: &mut dyn FnMut() -> Result<()>| loop {
        client.process_events().unwrap();
        match step() {
            Err(error) if error.code() == Code::WouldBlock => {}
            done => return done.unwrap(),
        }
        let mut readable = [PollFd::new(client.event_fd().unwrap(), PollFlags::POLLIN)];
        assert_eq!(poll(&mut readable, PollTimeout::try_from(PATIENCE).unwrap()), Ok(1));
    };
    assert_eq!(code(call.try_wait()), Code::WouldBlock);
    let second = serve_at(&address, services());
    run_until(&mut || call.try_wait().map(|reply| assert_eq!(reply, "again")));
    drop(second);
    await_that(|| !client.is_connected());
    let _third = serve_at(&address, services());
    run_until(&mut || client.request("echo").try_submit("third").map(|new| call = new));
    run_until(&mut || call.try_wait().map(|reply| assert_eq!(reply, "third")));
    assert_eq!(client.event_fd().unwrap().as_raw_fd(), descriptor);
    client.close();
    assert_eq!(code(client.process_events()), Code::ConnectionLost);
}

fn closing_ends_every_wait_and_leaves_nothing(link: LinkKind) {
    let address = lasting_address(link);
    let descriptors = resources::descriptors();
    let client = reconnecting(&address);
    thread::scope(|scope| {
        let waiter = scope.spawn(|| client.call("echo", ""));
        client.close();
        assert_eq!(verdict(waiter.join().unwrap()), (Code::ConnectionLost, false));
    });
    let client = reconnecting(&address);
    for _ in 0..5 {
        let _server = start(&address);
        client.call("echo", "").unwrap();
    }
    drop(client);
    await_eq(|| resources::threads("ringport-keeper") + resources::threads("ringport-dial"), 0);
    // The closed client still has the descriptor that woke its thread.
    await_eq(resources::descriptors, descriptors + 1);
}

fn a_shutdown_waits_for_calls_on_earlier_sessions_too(link: LinkKind) {
    let first = serve(link, services().shared(true));
    let client = reconnecting(first.address());
    let running = client.submit("manual", "").unwrap();
    let (responder, second) =
        (first.next_responder(), serve_at(first.address(), services().shared(true)));
    first.start_shutdown(Shutdown::Graceful);
    second.await_state("idle");
    assert_eq!(code(client.shutdown_timeout(Shutdown::Graceful, BRIEFLY)), Code::TimedOut);
    assert_eq!(verdict(client.call("echo", "")), (Code::SessionClosed, false));
    responder.body("late");
    client.shutdown(Shutdown::Graceful).unwrap();
    assert_eq!(running.wait().unwrap(), "late");
    second.await_state("vacant");
}

fn a_session_that_expires_is_opened_again_by_the_next_call(link: LinkKind) {
    let server = serve(link, services().idle_timeout(BRIEFLY));
    let client = reconnecting(server.address());
    // The first session may expire while the client is still being made, and then there is a second.
    client.call("echo", "").unwrap();
    let opened = server.stats().sessions_opened;
    await_that(|| server.sessions().is_empty() && !client.is_connected());
    thread::sleep(5 * BRIEFLY);
    assert_eq!(server.stats().sessions_opened, opened);
    assert_eq!(client.call("echo", "awake").unwrap(), "awake");
}

fn the_address_is_tried_afresh_each_time(_: LinkKind) {
    let (local, tcp) = (fresh_address(LinkKind::SharedMemory), lasting_address(LinkKind::Tcp));
    let address = format!("{local},{tcp}");
    let first = serve_at(&tcp, services());
    let client = reconnecting(&address);
    client.wait_connected().unwrap();
    let entry = client.address();
    assert_eq!((client.link(), entry, client.fallbacks().len()), (LinkKind::Tcp, &*tcp, 1));
    drop(first);
    let _second = serve_at(&address, services());
    await_eq(|| client.link(), LinkKind::SharedMemory);
    assert_eq!((entry, client.address(), client.fallbacks()), (&*tcp, &*local, &[][..]));
}
