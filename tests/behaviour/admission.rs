//! A request that only its client's own running requests keep out waits for them.

use std::thread;

use ringport::{Blob, Client, Code, Limits, LinkKind, Request, Responder};

use crate::support::*;

on_both_links!(
    small_blobs_hold_no_request_back,
    a_request_waits_for_the_blobs_of_running_ones_up_to_its_deadline,
    many_callers_get_through_tight_limits,
    a_call_waits_for_the_slot_of_another,
    blobs_that_a_running_request_has_dropped_hold_nothing_back,
    large_calls_that_wait_for_each_other_all_start,
);

const LARGE: usize = 100_000;

fn blob(len: usize) -> Blob {
    Blob::copy_from(&pattern(0, len)).unwrap()
}

fn small_blobs_hold_no_request_back(link: LinkKind) {
    let server = serve(link, services());
    let (client, descriptors) = (connect(server.address()), resources::descriptors());
    let request = || (0..3).fold(client.request("manual"), |request, _| request.attach(blob(192)));
    let calls: Vec<_> = (0..200).map(|_| request().submit("").unwrap()).collect();
    let requests: Vec<_> = calls.iter().map(|_| server.next_request()).collect();
    assert!(resources::descriptors() <= descriptors);
    for (request, responder) in requests {
        responder.attach(request.blobs()[2].clone()).body("");
    }
    calls.into_iter().for_each(|call| assert!(*call.wait().unwrap().blobs()[0] == pattern(0, 192)));
}

fn a_request_waits_for_the_blobs_of_running_ones_up_to_its_deadline(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_blobs = 1)));
    let client = connect(server.address());
    let request = |service| client.request(service).attach(blob(LARGE));
    let (first, (held, responder)) = (request("manual").submit("").unwrap(), server.next_request());
    assert_eq!(code(request("echo").try_submit("")), Code::WouldBlock);
    assert_eq!(code(request("echo").timeout(BRIEFLY).call("")), Code::TimedOut);
    assert_eq!(client.call("echo", "no blob").unwrap(), "no blob");
    thread::scope(|scope| {
        let second = scope.spawn(|| request("echo").call("second"));
        responder.body("first");
        drop(held);
        assert_eq!(second.join().unwrap().unwrap(), "second");
    });
    assert_eq!(first.wait().unwrap(), "first");
}

fn many_callers_get_through_tight_limits(link: LinkKind) {
    fn check(client: &Client, len: usize, blobs: usize) -> impl Future<Output = ()> + use<> {
        let (client, body) = (client.clone(), pattern(1, len));
        async move {
            let request = (0..blobs).fold(client.request("a"), |it, _| it.attach(blob(LARGE)));
            assert!(request.call_async(&body).await.unwrap() == body[..1]);
        }
    }
    type Tighten = fn(&mut Limits);
    let tightenings: [(Tighten, usize, usize); 4] = [
        (|limits| limits.max_requests = 2, 1, 0),
        (|limits| limits.max_blobs = 3, 1, 2),
        (|limits| limits.max_blob_bytes = 3 * LARGE as u64, 1, 1),
        (|limits| (limits.max_message, limits.session_memory) = (LARGE, 20 * LARGE), LARGE, 0),
    ];
    for (tighten, len, blobs) in tightenings {
        let first_byte = |request: Request, responder: Responder| {
            thread::sleep(BRIEFLY / 10);
            let first = request.into_body()[0];
            responder.body([first]);
        };
        let server = serve(link, services().limits(limits(tighten)).service("a", first_byte));
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
        let client = runtime.block_on(builder().connect_async(server.address())).unwrap();
        let tasks: Vec<_> = (0..100).map(|_| runtime.spawn(check(&client, len, blobs))).collect();
        thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    let request =
                        (0..blobs).fold(client.request("a"), |it, _| it.attach(blob(LARGE)));
                    assert_eq!(request.call(vec![7; len]).unwrap(), [7]);
                });
            }
        });
        tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    }
}

fn a_call_waits_for_the_slot_of_another(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_requests = 2)));
    let client = connect(server.address());
    thread::scope(|scope| {
        let _held = client.submit("echo", "").unwrap();
        let first = scope.spawn(|| client.call("manual", ""));
        let responder = server.next_responder();
        assert_eq!(code(client.call_timeout("echo", "", BRIEFLY)), Code::TimedOut);
        assert_eq!(code(client.submit("echo", "")), Code::Busy);
        let second = scope.spawn(|| client.call("echo", ""));
        client.close();
        assert_eq!(code(second.join().unwrap()), Code::ConnectionLost);
        assert_eq!(code(first.join().unwrap()), Code::ConnectionLost);
        responder.body("");
    });
}

fn blobs_that_a_running_request_has_dropped_hold_nothing_back(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.max_blobs = 1)));
    let client = connect(server.address());
    let start = || client.request("manual").attach(blob(LARGE)).submit("").unwrap();
    for (call, responder) in [(); 3].map(|()| (start(), server.next_responder())) {
        responder.body("together");
        assert_eq!(call.wait().unwrap(), "together");
    }
}

fn large_calls_that_wait_for_each_other_all_start(link: LinkKind) {
    let tight = limits(|limits| (limits.max_message, limits.session_memory) = (LARGE, 3 * LARGE));
    let server = serve(link, services().limits(tight));
    let client = connect(server.address());
    thread::scope(|scope| {
        let callers = [(); 3].map(|()| scope.spawn(|| client.call("manual", [0; LARGE])));
        let requests = [(); 3].map(|()| server.next_request());
        requests.into_iter().for_each(|(_, responder)| responder.body(""));
        callers.into_iter().for_each(|caller| drop(caller.join().unwrap().unwrap()));
    });
}
