//! A default service runs on its session's thread, and may still block for as long as it likes.

use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use ringport::Shutdown::Graceful;
use ringport::{Code, Error, LinkKind, Request, Responder, ServerBuilder};

use crate::support::*;

on_both_links!(
    a_quick_handler_runs_on_the_worker,
    requests_and_cancels_get_past_a_handler_that_blocks_unannounced,
    requests_get_past_a_handler_that_answers_and_then_blocks,
    handlers_that_wait_for_each_other_run_in_parallel,
    a_long_reply_is_sent_although_its_handler_goes_on,
    credits_reach_a_writer_that_never_waits_inside_ringport,
    a_shutdown_does_not_wait_for_a_handler_that_has_answered,
    a_session_expires_although_a_handler_that_has_answered_goes_on,
    a_blocked_handler_learns_that_its_client_has_died,
    a_handler_on_the_worker_counts_towards_the_limit,
    the_worker_gets_its_session_back,
    the_standby_sleeps_while_a_handler_blocks_in_peace,
);

/// Blocks in a way that ringport cannot see.
fn block_for_ever() {
    let (_sender, receiver) = mpsc::channel::<()>();
    let _ = receiver.recv();
}

/// Adds services that are quick until they get a body, so that each blocks on the session's thread.
fn with_blocking() -> ServerBuilder {
    let quick_or = |block: fn(Responder)| {
        move |request: Request, responder: Responder| match request.body() {
            [] => responder.body(thread::current().name().unwrap()),
            _ => block(responder),
        }
    };
    services()
        .service(
            "polls",
            quick_or(|responder| {
                await_that(|| responder.is_cancelled());
                responder.error(Error::cancelled());
            }),
        )
        .service(
            "stays",
            quick_or(|responder| {
                responder.body("answered");
                block_for_ever();
            }),
        )
}

fn a_quick_handler_runs_on_the_worker(link: LinkKind) {
    let server = serve(link, with_blocking());
    server
        .client(|client, _| assert_eq!(client.call("polls", "").unwrap(), "ringport-worker"))
        .join();
}

fn requests_and_cancels_get_past_a_handler_that_blocks_unannounced(link: LinkKind) {
    let server = serve(link, with_blocking());
    let client = server.client(|client, parent| {
        for round in 0..20 {
            // Enough for the service to prove quick again.
            (0..50).for_each(|_| drop(client.call("polls", "").unwrap()));
            let blocked = client.submit("polls", "block").unwrap();
            // In the other rounds the next frame is often there before the handler starts.
            if round % 2 == 0 {
                parent.meet("running");
            }
            if round % 4 < 2 {
                assert_eq!(client.call("default_echo", "past").unwrap(), "past");
                assert_eq!(client.call("echo", "inline").unwrap(), "inline");
            }
            blocked.cancel();
            assert_eq!(code(blocked.wait()), Code::Cancelled);
        }
    });
    for _ in 0..10 {
        await_that(|| client.try_receive::<String>().is_some());
        server.await_state("p1");
        client.send("running");
    }
    client.join();
}

fn requests_get_past_a_handler_that_answers_and_then_blocks(link: LinkKind) {
    let server = serve(link, with_blocking());
    let client = server.client(|client, _| {
        for _ in 0..10 {
            (0..50).for_each(|_| drop(client.call("stays", "").unwrap()));
            assert_eq!(client.call("stays", "block").unwrap(), "answered");
        }
        assert_eq!(client.call("echo", "past").unwrap(), "past");
    });
    client.join();
}

fn handlers_that_wait_for_each_other_run_in_parallel(link: LinkKind) {
    let all = Barrier::new(8);
    let meet = move |_, responder: Responder| {
        all.wait();
        responder.body("met");
    };
    let server = serve(link, services().service("meet", meet));
    let client = server.client(|client, _| {
        for _ in 0..20 {
            for call in [(); 8].map(|()| client.submit("meet", "").unwrap()) {
                assert_eq!(call.wait().unwrap(), "met");
            }
        }
    });
    client.join();
}

fn a_long_reply_is_sent_although_its_handler_goes_on(link: LinkKind) {
    let (sender, answered) = mpsc::channel();
    let long = move |_, responder: Responder| {
        responder.body(pattern(0, 20 << 20));
        sender.send(()).unwrap();
        block_for_ever();
    };
    let server = serve(link, services().service("long", long));
    let client = server.client(|client, parent| {
        let call = client.submit("long", "").unwrap();
        parent.meet("most of it waits in the server");
        assert!(call.wait().unwrap() == pattern(0, 20 << 20));
    });
    answered.recv().unwrap();
    client.meet("most of it waits in the server");
    client.join();
}

fn credits_reach_a_writer_that_never_waits_inside_ringport(link: LinkKind) {
    let write = |_, responder: Responder| {
        let records = responder.open();
        (0..100).for_each(|_| await_that(|| records.try_write([7; 1000]).is_ok()));
        records.answer(Ok("end"));
    };
    let narrow = limits(|limits| limits.stream_window = 4096);
    let server = serve(link, services().limits(narrow).service("write", write));
    let client = server.client(|client, _| {
        assert_eq!(crate::records(&mut client.submit("write", "").unwrap()).len(), 100);
    });
    client.join();
}

fn a_shutdown_does_not_wait_for_a_handler_that_has_answered(link: LinkKind) {
    let server = serve(link, with_blocking());
    let client = server.client(|client, parent| {
        assert_eq!(client.call("stays", "block").unwrap(), "answered");
        parent.meet("answered");
        parent.stay();
    });
    client.meet("answered");
    server.start_shutdown(Graceful);
    server.wait_timeout(PATIENCE).unwrap();
    client.kill();
}

fn a_session_expires_although_a_handler_that_has_answered_goes_on(link: LinkKind) {
    let server = serve(link, with_blocking().idle_timeout(Duration::from_secs(1)));
    let client = server.client(|client, parent| {
        assert_eq!(client.call("stays", "block").unwrap(), "answered");
        parent.stay();
    });
    server.await_state("vacant");
    client.kill();
}

fn a_blocked_handler_learns_that_its_client_has_died(link: LinkKind) {
    let server = serve(link, with_blocking());
    let client = server.client(|client, parent| {
        let _call = client.submit("polls", "block").unwrap();
        parent.stay();
    });
    server.await_state("p1");
    client.kill();
    server.await_state("vacant");
    await_eq(|| resources::threads("ringport-worker"), 0);
}

fn a_handler_on_the_worker_counts_towards_the_limit(link: LinkKind) {
    let server = serve(link, with_blocking().limits(limits(|limits| limits.session_handlers = 1)));
    let client = server.client(|client, _| {
        let blocked = client.submit("polls", "block").unwrap();
        let mut waiting = client.submit("default_echo", "my turn").unwrap();
        assert_eq!(client.call("echo", "inline").unwrap(), "inline");
        assert_eq!(code(waiting.wait_timeout(BRIEFLY)), Code::TimedOut);
        blocked.cancel();
        assert_eq!(waiting.wait().unwrap(), "my turn");
    });
    client.join();
}

fn the_worker_gets_its_session_back(link: LinkKind) {
    let name = |_, responder: Responder| responder.body(thread::current().name().unwrap());
    let server = serve(link, with_blocking().inline_service("reader", name));
    let client = server.client(|client, parent| {
        let blocked = client.submit("polls", "block").unwrap();
        assert_eq!(client.call("reader", "").unwrap(), "ringport-pool");
        drop(blocked);
        await_eq(|| client.call("reader", "").unwrap(), "ringport-worker");
        parent.meet("back");
        parent.stay();
    });
    client.meet("back");
    await_eq(|| resources::threads("ringport-pool"), 0);
    client.kill();
}

fn the_standby_sleeps_while_a_handler_blocks_in_peace(link: LinkKind) {
    let server = serve(link, with_blocking());
    let client = server.client(|client, parent| {
        client.call("stays", "block").unwrap();
        client.call("default_echo", "").unwrap();
        parent.meet("blocked");
        parent.stay();
    });
    client.meet("blocked");
    // A standby that ticked would wake between any two looks that are some ticks apart.
    let mut looks = Vec::new();
    await_that(|| {
        looks.push(resources::sleeps("ringport-watch"));
        looks.len() > 100 && looks[looks.len() - 100] == looks[looks.len() - 1]
    });
    client.kill();
}
