//! Ending a session, from either side.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{iter, thread};

use ringport::Shutdown::{Forceful, Graceful};
use ringport::{Client, Code, Error, LinkKind, Request, Responder, Result};

use crate::records;
use crate::support::*;

on_both_links!(
    an_idle_session_shuts_down_at_once,
    a_clients_graceful_shutdown_waits_for_each_answer,
    a_clients_forceful_shutdown_cancels_and_still_gets_each_answer,
    a_closing_session_answers_new_requests_with_session_closed,
    a_servers_forceful_shutdown_cancels_every_session,
    a_client_can_force_a_graceful_shutdown,
    a_server_can_force_a_graceful_shutdown,
    a_lost_link_is_a_forceful_shutdown,
    the_link_closes_with_the_clients_last_handle,
    a_graceful_shutdown_loses_no_reply_and_no_record,
    a_request_that_crosses_the_shutdown_costs_no_earlier_reply,
    under_load_every_request_is_either_answered_or_never_run,
    a_forceful_shutdown_does_not_wait_for_unread_records,
    a_service_can_end_its_own_session,
    an_idle_session_expires_and_a_busy_one_does_not,
);

fn an_idle_session_shuts_down_at_once(link: LinkKind) {
    let server = serve(link, services());
    let client = server.visitor(|address, parent| {
        let clients = [Graceful, Forceful].map(|mode| {
            let client = connect(&address);
            client.shutdown(mode).unwrap();
            assert_fails(client.call("echo", ""), Code::SessionClosed, "session closed");
            client
        });
        parent.meet("shut down");
        parent.meet("vacant");
        drop(clients);
    });
    client.meet("shut down");
    server.await_state("vacant");
    client.meet("vacant");
    client.join();
}

fn a_clients_graceful_shutdown_waits_for_each_answer(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let calls = [(); 2].map(|()| client.submit("manual", "").unwrap());
        assert_eq!(code(client.shutdown_timeout(Graceful, BRIEFLY)), Code::TimedOut);
        assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
        parent.meet("closing");
        client.shutdown(Graceful).unwrap();
        assert_eq!(calls.map(|call| call.wait().unwrap()), ["first", "second"]);
    });
    let (first, second) = (server.next_responder(), server.next_responder());
    assert!(first.signals().wait_stopping(PATIENCE).unwrap());
    client.meet("closing");
    assert_eq!(server.state(), "c2");
    assert!(!first.is_cancelled() && !second.is_cancelled());
    first.body("first");
    assert_eq!(server.state(), "c1");
    second.body("second");
    client.join();
    server.await_state("vacant");
}

fn a_clients_forceful_shutdown_cancels_and_still_gets_each_answer(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let [obedient, stubborn] = [(); 2].map(|()| client.submit("manual", "").unwrap());
        client.shutdown(Forceful).unwrap();
        assert_eq!(code(obedient.wait()), Code::Cancelled);
        assert_eq!(stubborn.wait().unwrap(), "done anyway");
    });
    let (obedient, stubborn) = (server.next_responder(), server.next_responder());
    server.await_state("c2");
    assert!(obedient.is_cancelled() && stubborn.is_cancelled());
    obedient.error(Error::cancelled());
    stubborn.body("done anyway");
    client.join();
}

fn a_closing_session_answers_new_requests_with_session_closed(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let running = client.submit("manual", "").unwrap();
        parent.meet("closing");
        for service in ["echo", "default_echo", "pooled_echo"] {
            assert_fails(client.call(service, ""), Code::SessionClosed, "session closed");
        }
        parent.meet("refused");
        assert_eq!(running.wait().unwrap(), "last");
        assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
    });
    let responder = server.next_responder();
    server.shutdown_session(server.session().id, Graceful).unwrap();
    client.meet("closing");
    client.meet("refused");
    assert_eq!((server.state(), server.session().traffic.errors), ("c1".into(), 3));
    responder.body("last");
    client.join();
}

fn a_servers_forceful_shutdown_cancels_every_session(link: LinkKind) {
    let server = serve(link, services());
    let clients = [(); 2].map(|()| {
        server.client(|client, _| {
            assert_eq!(code(client.call("until_cancelled", "")), Code::Cancelled);
            assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
        })
    });
    server.await_state("p1 p1");
    server.start_shutdown(Forceful);
    clients.into_iter().for_each(Process::join);
    server.wait_timeout(PATIENCE).unwrap();
}

fn a_client_can_force_a_graceful_shutdown(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let call = client.submit("until_cancelled", "").unwrap();
        client.start_shutdown(Graceful).unwrap();
        parent.meet("closing");
        client.shutdown(Forceful).unwrap();
        assert_eq!(code(call.wait()), Code::Cancelled);
    });
    server.await_state("c1");
    assert!(!server.session().requests[0].cancelled);
    client.meet("closing");
    client.join();
}

fn a_server_can_force_a_graceful_shutdown(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        assert_eq!(code(client.call("until_cancelled", "")), Code::Cancelled);
    });
    server.await_state("p1");
    server.start_shutdown(Graceful);
    assert_eq!(server.wait_timeout(BRIEFLY).unwrap_err().code(), Code::TimedOut);
    assert_eq!(server.state(), "c1");
    server.start_shutdown(Forceful);
    client.join();
    server.wait_timeout(PATIENCE).unwrap();
}

fn a_lost_link_is_a_forceful_shutdown(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let _calls = [(); 2].map(|()| client.submit("manual", "").unwrap());
        parent.stay();
    });
    let (running, answered) = (server.next_responder(), server.next_responder().open());
    answered.write("never read").unwrap();
    answered.answer(Ok(""));
    assert_eq!(server.request_states(), ["processing", "sce_f"]);
    client.kill();
    server.await_state("c1");
    assert!(running.is_cancelled());
    assert_eq!(server.request_states(), ["processing"]);
    running.body("for nobody");
    server.await_state("vacant");
}

fn the_link_closes_with_the_clients_last_handle(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let call = client.submit("manual", "").unwrap();
        drop(client);
        assert_eq!(call.wait().unwrap(), "the call kept the session open");
        parent.meet("vacant");
    });
    server.next_responder().body("the call kept the session open");
    server.await_state("vacant");
    client.meet("vacant");
    client.join();
}

fn a_graceful_shutdown_loses_no_reply_and_no_record(link: LinkKind) {
    const RECORDS: usize = 200;
    const LARGE: usize = 20 << 20;
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let [mut early, mut late, large] = [(); 3].map(|()| client.submit("manual", "").unwrap());
        parent.meet("shut down with nothing read");
        let expected: Vec<_> = (0..RECORDS).map(|number| pattern(number, 4000)).collect();
        assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
        assert!(records(&mut late) == expected && records(&mut early) == expected);
        assert_eq!(large.wait().unwrap(), pattern(0, LARGE));
        assert_eq!([early, late].map(|call| call.wait().unwrap()), ["end", "end"]);
        parent.meet("stopped");
    });
    let stream = |responder: Responder| {
        let stream = responder.open();
        (0..RECORDS).for_each(|number| stream.write(pattern(number, 4000)).unwrap());
        stream.answer(Ok("end"));
    };
    let [early, late, large] = [(); 3].map(|()| server.next_responder());
    stream(early);
    server.start_shutdown(Graceful);
    assert_eq!(server.state(), "c2");
    stream(late);
    large.body(pattern(0, LARGE));
    assert_eq!(server.wait_timeout(BRIEFLY).unwrap_err().code(), Code::TimedOut);
    assert_eq!(server.state(), "shutdown");
    await_eq(|| code(builder().connect(server.address())), Code::Unreachable);
    client.meet("shut down with nothing read");
    server.wait_timeout(PATIENCE).unwrap();
    client.meet("stopped");
    client.join();
}

/// Data that reaches a closed TCP socket resets it, and what it had yet to send is thrown away.
fn a_request_that_crosses_the_shutdown_costs_no_earlier_reply(link: LinkKind) {
    for len in [10, 50_000, 500_000, 2_000_000] {
        let server = serve(link, services());
        let client = server.client(|client, parent| {
            let early = client.submit("manual", "").unwrap();
            let len = parent.receive();
            let late = [(); 3].map(|()| client.submit("echo", pattern(0, 100_000)));
            assert_eq!(early.wait().unwrap(), pattern(0, len));
            let late = late.map(|call| code(call.and_then(|call| call.wait())));
            assert_eq!(late, [Code::SessionClosed; 3]);
        });
        server.next_responder().body(pattern(0, len));
        server.start_shutdown(Graceful);
        let _ = server.wait_timeout(BRIEFLY);
        client.send(len);
        client.join();
        server.wait_timeout(PATIENCE).unwrap();
    }
}

fn under_load_every_request_is_either_answered_or_never_run(link: LinkKind) {
    static RUN: AtomicUsize = AtomicUsize::new(0);
    let stream_back = |request: Request, responder: Responder| {
        RUN.fetch_add(1, Relaxed);
        let stream = responder.open();
        (0..3).for_each(|_| stream.write(request.body()).unwrap());
        stream.answer(Ok(request.body()));
    };
    fn call_until_closed(client: &Client, body: &[u8]) -> usize {
        let call = || {
            let mut call = client.submit("stream_back", body)?;
            (0..3).try_for_each(|_| call.next_record().map(|got| assert!(got == Some(body))))?;
            call.wait().map(|reply| assert_eq!(reply, body))
        };
        let is_open = |outcome: &Result<()>| {
            outcome
                .as_ref()
                .inspect_err(|e| assert_eq!(e.code(), Code::SessionClosed, "{e}"))
                .is_ok()
        };
        iter::repeat_with(call).take_while(is_open).count()
    }
    for _ in 0..20 {
        let server = serve(link, services().service("stream_back", stream_back));
        let client = server.client(|client, parent| {
            let callers = [1, 100, 5000, 200_000].map(|len| {
                let client = client.clone();
                thread::spawn(move || call_until_closed(&client, &pattern(0, len)))
            });
            parent.send(callers.into_iter().map(|caller| caller.join().unwrap()).sum::<usize>());
        });
        await_that(|| RUN.load(Relaxed) > 20);
        server.start_shutdown(Graceful);
        assert_eq!(client.receive::<usize>(), RUN.swap(0, Relaxed));
        client.join();
    }
}

fn a_forceful_shutdown_does_not_wait_for_unread_records(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let _call = client.submit("manual", "").unwrap();
        parent.stay();
    });
    let stream = server.next_responder().open();
    crate::fill_window(&stream, &[0; 1000]);
    stream.answer(Ok(""));
    server.start_shutdown(Graceful);
    assert_eq!(server.state(), "shutdown");
    server.start_shutdown(Forceful);
    server.wait_timeout(PATIENCE).unwrap();
    client.kill();
}

fn a_service_can_end_its_own_session(link: LinkKind) {
    let services = services().inline_service("quit", |request, responder| {
        request.session().start_shutdown(Graceful);
        responder.body("bye");
    });
    let server = serve(link, services);
    let client = server.client(|client, _| {
        assert_eq!(client.call("quit", "").unwrap(), "bye");
        assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
    });
    client.join();
}

fn an_idle_session_expires_and_a_busy_one_does_not(link: LinkKind) {
    let server = serve(link, services().idle_timeout(BRIEFLY * 25));
    let client = server.visitor(|address, parent| {
        // A session can expire before its first request, if this process is held up.
        let (_busy, _call) = loop {
            let client = connect(&address);
            let Ok(call) = client.submit("until_cancelled", "") else { continue };
            if client.call("echo", "").is_ok() {
                break (client, call);
            }
        };
        let idle = connect(&address);
        parent.meet("connected");
        parent.meet("expired");
        assert_eq!(code(idle.call("echo", "")), Code::SessionClosed);
    });
    client.meet("connected");
    server.await_state("p1");
    client.meet("expired");
    client.join();
}
