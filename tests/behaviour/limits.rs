//! What happens at each limit, and just past it.

use ringport::{Code, Limits, LinkKind, Request, Responder, ServerBuilder};

use crate::support::*;

on_both_links!(
    requests_and_replies_are_intact_up_to_the_size_limit,
    records_are_intact_both_ways_up_to_the_size_limit,
    the_default_size_limit_is_64_mib,
    every_length_crosses_the_smallest_ring,
    a_request_beyond_max_requests_is_busy_until_one_ends,
    dropped_calls_give_their_places_back,
    a_session_beyond_max_sessions_is_busy_until_one_ends,
    a_request_beyond_the_sessions_memory_is_busy_until_some_is_freed,
);

const RING: usize = 64 << 10;
const LIMIT: usize = 8 << 20;
const SIZES: [usize; 7] = [0, RING - 1, RING, RING + 1, 100 * RING, LIMIT - 1, LIMIT];

/// A server with the limit, and a service that replies with as many bytes as it is asked for.
fn limited() -> ServerBuilder {
    let make = |request: Request, responder: Responder| {
        responder.body(pattern(1, request.decode().unwrap()));
    };
    let limits = limits(|limits| (limits.ring_size, limits.max_message) = (RING, LIMIT));
    services().limits(limits).service("make", make)
}

fn requests_and_replies_are_intact_up_to_the_size_limit(link: LinkKind) {
    let server = serve(link, limited());
    let client = server.client(|client, _| {
        let make = |len: usize| client.call("make", (len as u64).to_le_bytes());
        assert_fails(client.call("echo", vec![0; LIMIT + 1]), Code::TooLarge, "request too large");
        assert_fails(make(LIMIT + 1), Code::TooLarge, "reply too large");
        for len in SIZES {
            assert_eq!(client.call("echo", pattern(0, len)).unwrap(), pattern(0, len));
            assert_eq!(make(len).unwrap(), pattern(1, len));
        }
    });
    client.join();
}

fn records_are_intact_both_ways_up_to_the_size_limit(link: LinkKind) {
    let server = serve(link, limited());
    let client = server.client(|client, _| {
        let (mut upload, mut call) = client.request("manual").duplex("").unwrap();
        assert_fails(upload.write(vec![0; LIMIT + 1]), Code::TooLarge, "record too large");
        for len in SIZES {
            upload.write(pattern(0, len)).unwrap();
            assert!(call.next_record().unwrap().unwrap() == pattern(1, len));
        }
        assert_eq!(call.wait().unwrap(), "end");
    });
    let (mut request, responder) = server.next_request();
    let (mut upload, stream) = (request.take_upload().unwrap(), responder.open());
    assert_fails(stream.write(vec![0; LIMIT + 1]), Code::TooLarge, "record too large");
    assert_eq!(code(stream.write_with(LIMIT + 1, |_| panic!("too large"))), Code::TooLarge);
    for len in SIZES {
        assert!(upload.next_record().unwrap().unwrap() == pattern(0, len));
        stream.write(pattern(1, len)).unwrap();
    }
    stream.answer(Ok("end"));
    client.join();
}

fn the_default_size_limit_is_64_mib(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let body = pattern(0, (64 << 20) + 1);
        assert_eq!(code(client.call("echo", &body)), Code::TooLarge);
        assert_eq!(client.call("echo", &body[1..]).unwrap(), body[1..]);
    });
    client.join();
}

/// A ring's cursors start just below their maximum, so this also takes them across the wrap.
fn every_length_crosses_the_smallest_ring(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.ring_size = 4096)));
    let client = server.client(|client, _| {
        for first in (0..8400).step_by(8) {
            let submit = |len| (len, client.submit("echo", pattern(0, len)).unwrap());
            for (len, call) in Vec::from_iter((first..first + 8).map(submit)) {
                assert_eq!(call.wait().unwrap(), pattern(0, len));
            }
        }
    });
    client.join();
}

fn a_request_beyond_max_requests_is_busy_until_one_ends(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_requests = 3)));
    let client = server.client(|client, _| {
        let [first, _second, _third] =
            [(); 3].map(|()| client.submit("until_cancelled", "").unwrap());
        assert_fails(client.call("echo", ""), Code::Busy, "max_requests");
        first.cancel();
        assert_eq!(code(first.wait()), Code::Cancelled);
        assert_eq!(client.call("echo", "room").unwrap(), "room");
    });
    client.join();
}

fn dropped_calls_give_their_places_back(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_requests = 1)));
    let client = server.client(|client, _| {
        for service in ["echo", "until_cancelled", "endless"].repeat(30) {
            await_eq(|| client.submit(service, "dropped").map(drop), Ok(()));
        }
        await_eq(|| client.call("echo", "room").map(|reply| reply == "room"), Ok(true));
    });
    client.join();
}

fn a_session_beyond_max_sessions_is_busy_until_one_ends(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_sessions = 1)));
    let first = server.client(|_client, parent| parent.stay());
    assert_fails(builder().connect(server.address()), Code::Busy, "max_sessions");
    first.kill();
    server.await_state("vacant");
    server.client(|client, _| assert_eq!(client.call("echo", "room").unwrap(), "room")).join();
}

fn a_request_beyond_the_sessions_memory_is_busy_until_some_is_freed(link: LinkKind) {
    let tight = |limits: &mut Limits| (limits.max_message, limits.session_memory) = (RING, RING);
    let server = serve(link, services().limits(limits(tight)));
    let client = server.client(|client, parent| {
        client.call("manual", [0; RING]).unwrap();
        assert_fails(client.call("echo", [0; 1000]), Code::Busy, "session_memory");
        parent.meet("refused");
        parent.meet("freed");
        assert_eq!(client.call("echo", [0; 1000]).unwrap(), [0; 1000]);
    });
    let (request, responder) = server.next_request();
    responder.body("");
    client.meet("refused");
    drop(request);
    client.meet("freed");
    client.join();
}
