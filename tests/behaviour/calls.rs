//! Requests and their answers.

use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use ringport::{Code, Error, LinkKind, Request, Responder, typed};
use serde::{Deserialize, Serialize};

use crate::support::*;

on_both_links!(
    a_client_and_its_calls_can_be_used_under_catch_unwind,
    answers_come_in_any_order,
    threads_that_share_a_client_each_get_their_own_answer,
    a_services_error_arrives_with_its_code_and_message,
    an_unknown_service_is_named_with_those_that_exist,
    a_dropped_responder_or_a_panic_gives_unknown,
    a_dropped_sub_channel_gives_unknown_after_its_records,
    typed_calls_carry_serde_values,
    a_service_keeps_state_for_each_session,
    a_blocked_pooled_handler_holds_up_nothing,
    an_inline_handler_runs_on_the_worker_and_a_pooled_one_does_not,
    an_inline_handler_that_would_wait_for_its_session_gets_an_error,
);

fn answers_come_in_any_order(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut calls = ["a", "b", "c"].map(|body| client.submit("manual", body).unwrap());
        assert_eq!(calls[2].wait_timeout(PATIENCE).unwrap(), "c");
        assert_eq!(code(calls[0].try_wait()), Code::WouldBlock);
        parent.meet("the last is answered");
        let [a, b, _] = calls;
        assert_eq!(a.wait().unwrap(), "a");
        assert_eq!(b.wait().unwrap(), "b");
    });
    let echo = |(request, responder): (Request, Responder)| responder.body(request.body());
    let [a, b, c] = [(); 3].map(|()| server.next_request());
    assert_eq!(server.state(), "p3");
    echo(c);
    assert_eq!(server.state(), "p2");
    client.meet("the last is answered");
    echo(b);
    echo(a);
    client.join();
}

fn threads_that_share_a_client_each_get_their_own_answer(link: LinkKind) {
    const THREADS: usize = 8;
    const ROUNDS: usize = 200;
    let server = serve(link, services());
    let client = server.client(|client, _| {
        thread::scope(|scope| {
            for thread in 0..THREADS {
                let client = &client;
                scope.spawn(move || {
                    for round in 0..ROUNDS {
                        let body = pattern(thread, 8 + round * thread * 50);
                        for service in ["manual", "echo", "default_echo", "pooled_echo"] {
                            assert_eq!(client.call(service, &body).unwrap(), body);
                        }
                    }
                });
            }
        });
    });
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..ROUNDS {
        let mut requests = [(); THREADS].map(|()| server.next_request());
        random.shuffle(&mut requests);
        requests.into_iter().for_each(|(request, responder)| responder.body(request.body()));
    }
    client.join();
}

fn a_services_error_arrives_with_its_code_and_message(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        assert_eq!(client.call("manual", "").unwrap_err(), Error::new(Code::NotFound, "no\nkey"));
    });
    server.next_responder().error(Error::new(Code::NotFound, "no\nkey"));
    client.join();
}

fn an_unknown_service_is_named_with_those_that_exist(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let known = ["default_echo", "echo", "endless", "manual", "pooled_echo", "until_cancelled"];
        assert_eq!(client.services(), known);
        assert_fails(client.call("ecko", ""), Code::UnknownService, "`ecko`");
        assert_fails(client.call("ecko", ""), Code::UnknownService, &known.join(", "));
        assert_eq!(client.call("echo", "next").unwrap(), "next");
    });
    client.join();
}

fn a_dropped_responder_or_a_panic_gives_unknown(link: LinkKind) {
    let faulty = |request: Request, _: Responder| assert_eq!(request.body(), b"drop", "as asked");
    let server = serve(
        link,
        services()
            .service("default", faulty)
            .pooled_service("pooled", faulty)
            .inline_service("inline", faulty),
    );
    let client = server.client(|client, _| {
        for service in ["default", "pooled", "inline"] {
            assert_fails(client.call(service, "drop"), Code::Unknown, "unanswered");
            assert_fails(client.call(service, "panic"), Code::Unknown, "panicked");
            assert_eq!(client.call("echo", "next").unwrap(), "next");
        }
    });
    client.join();
    server.await_state("vacant");
}

fn a_dropped_sub_channel_gives_unknown_after_its_records(link: LinkKind) {
    let faulty = |request: Request, responder: Responder| {
        let records = responder.open();
        records.write("first").unwrap();
        assert_eq!(request.body(), b"drop", "as asked");
    };
    let server = serve(link, services().service("faulty", faulty));
    let client = server.client(|client, _| {
        for fault in ["drop", "panic"] {
            let mut call = client.submit("faulty", fault).unwrap();
            assert_eq!(call.next_record().unwrap().unwrap(), b"first");
            assert_eq!(code(call.next_record()), Code::Unknown);
            assert_eq!(code(call.wait()), Code::Unknown);
        }
    });
    client.join();
}

fn typed_calls_carry_serde_values(link: LinkKind) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Share {
        name: String,
        each: u32,
    }
    let divide = typed(|(name, total, parts): (String, u32, u32)| {
        Ok(Share { name, each: total.checked_div(parts).ok_or_else(|| Error::failed("no parts"))? })
    });
    let server = serve(link, services().service("divide", divide));
    let client = server.client(|client, _| {
        let divide = |parts: u32| client.call_typed::<Share>("divide", &("pie", 12u32, parts));
        assert_eq!(divide(4).unwrap(), Share { name: "pie".into(), each: 3 });
        assert_fails(divide(0), Code::Failed, "no parts");
        assert_eq!(code(client.call_typed::<Share>("divide", &true)), Code::Invalid);
        assert_eq!(code(client.call_typed::<Share>("echo", &true)), Code::Invalid);
    });
    client.join();
}

fn a_service_keeps_state_for_each_session(link: LinkKind) {
    let next = |request: Request, responder: Responder| {
        responder.value(&request.session().state::<AtomicU32>().fetch_add(1, Ordering::Relaxed));
    };
    let server = serve(link, services().service("next", next));
    let client = server.visitor(|address, _| {
        let (a, b) = (connect(&address), connect(&address));
        let numbers =
            [&a, &a, &b, &a.clone(), &b].map(|c| c.call_typed::<u32>("next", &()).unwrap());
        assert_eq!(numbers, [0, 1, 0, 2, 1]);
    });
    client.join();
}

fn a_blocked_pooled_handler_holds_up_nothing(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let blocked = [(); 20].map(|()| client.submit("until_cancelled", "").unwrap());
        assert_eq!(client.call("echo", "inline").unwrap(), "inline");
        assert_eq!(client.call("pooled_echo", "pooled").unwrap(), "pooled");
        for mut call in blocked {
            assert_eq!(code(call.try_wait()), Code::WouldBlock);
            call.cancel();
            assert_eq!(code(call.wait()), Code::Cancelled);
        }
    });
    client.join();
}

fn an_inline_handler_runs_on_the_worker_and_a_pooled_one_does_not(link: LinkKind) {
    let name = |_, responder: Responder| responder.body(thread::current().name().unwrap());
    let server =
        serve(link, services().pooled_service("pooled", name).inline_service("inline", name));
    let client = server.client(|client, _| {
        assert_eq!(client.call("inline", "").unwrap(), "ringport-worker");
        assert_eq!(client.call("pooled", "").unwrap(), "ringport-pool");
    });
    client.join();
}

fn an_inline_handler_that_would_wait_for_its_session_gets_an_error(link: LinkKind) {
    let services = services()
        .inline_service("cancel", |_, responder| {
            let outcome = responder.signals().wait_cancelled(None);
            responder.answer(outcome.map(|_| ""));
        })
        .inline_service("write", |_, responder| {
            let records = responder.open();
            let outcome = (0..10_000).try_for_each(|_| records.write([0; 1000]));
            records.answer(outcome.map(|()| ""));
        })
        .inline_service("read", |mut request, responder| {
            responder.answer(request.take_upload().unwrap().next_record().map(|_| ""));
        });
    let server = serve(link, services);
    let client = server.client(|client, _| {
        for service in ["cancel", "write", "read"] {
            let (_upload, call) = client.request(service).duplex("").unwrap();
            assert_fails(call.wait(), Code::WouldDeadlock, "pooled");
        }
    });
    client.join();
}

fn a_client_and_its_calls_can_be_used_under_catch_unwind(link: LinkKind) {
    fn crosses<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>(value: T) -> T {
        std::panic::catch_unwind(|| value).unwrap()
    }
    let server = serve(link, services());
    let client = crosses(connect(server.address()));
    let call = crosses(crosses(client.request("echo")).submit("hello").unwrap());
    assert_eq!(call.wait().unwrap(), "hello");
}
