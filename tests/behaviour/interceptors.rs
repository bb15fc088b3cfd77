//! A function around every service of a server.

use std::sync::mpsc;
use std::thread;

use ringport::{Code, Error, LinkKind};

use crate::support::*;

on_both_links!(
    interceptors_nest_around_every_service_and_see_its_outcome,
    an_interceptor_can_refuse_a_request_or_pass_it_on_later,
    a_panic_in_an_interceptor_or_an_observer_fails_no_other_request,
);

fn interceptors_nest_around_every_service_and_see_its_outcome(link: LinkKind) {
    let (note, notes) = mpsc::channel();
    let server = ["outer", "inner"].into_iter().fold(services(), |server, name| {
        let note = note.clone();
        server.intercept(move |request, mut responder, next| {
            note.send(format!("{name} {}", request.service())).unwrap();
            let note = note.clone();
            responder.on_answer(move |outcome| {
                note.send(format!("{name} {:?}", outcome.map_err(Error::code))).unwrap();
            });
            next.run(request, responder);
        })
    });
    let server = serve(link, server.service("forget", |_, responder| drop(responder)));
    let client = connect(server.address());
    let ok = ["echo", "default_echo", "pooled_echo"].map(|service| (service, "Ok(())"));
    for (service, outcome) in ok.into_iter().chain([("forget", "Err(Unknown)")]) {
        assert_eq!(client.call(service, "").is_ok(), outcome == "Ok(())");
        let expected =
            [("outer", service), ("inner", service), ("inner", outcome), ("outer", outcome)];
        for (name, event) in expected {
            assert_eq!(notes.recv_timeout(PATIENCE).unwrap(), format!("{name} {event}"));
        }
    }
}

fn an_interceptor_can_refuse_a_request_or_pass_it_on_later(link: LinkKind) {
    let guarded = services().intercept(|request, mut responder, next| {
        if request.metadata().get("key") != Some("right") {
            return responder.error(Error::new(Code::Denied, "wrong key"));
        }
        responder.add_trailer("checked", "yes").unwrap();
        let next = next.clone();
        thread::spawn(move || next.run(request, responder));
    });
    let server = serve(link, guarded);
    let client = server.client(|client, _| {
        assert_fails(client.call("echo", ""), Code::Denied, "wrong key");
        let reply = client.request("echo").metadata("key", "right").call("in").unwrap();
        assert_eq!((&*reply, reply.trailers().get("checked")), (&b"in"[..], Some("yes")));
    });
    client.join();
}

fn a_panic_in_an_interceptor_or_an_observer_fails_no_other_request(link: LinkKind) {
    let panicking = services().intercept(|request, mut responder, next| {
        assert_ne!(request.body(), b"panic");
        responder.on_answer(|_| panic!("an observer's own bug"));
        next.run(request, responder);
    });
    let server = serve(link, panicking);
    let client = connect(server.address());
    for service in ["echo", "default_echo", "pooled_echo"] {
        assert_eq!(code(client.call(service, "panic")), Code::Unknown);
        assert_eq!(client.call(service, "calm").unwrap(), "calm");
    }
}
