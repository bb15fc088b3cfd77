//! Cancels and deadlines.

use std::thread;
use std::time::Instant;

use ringport::{Code, LinkKind};

use crate::support::*;

on_both_links!(
    a_service_may_reply_despite_a_cancel,
    a_canceller_ends_another_threads_wait,
    dropping_a_call_cancels_it,
    a_request_that_waits_for_its_turn_is_cancelled_without_running,
    a_deadline_cancels_the_request,
    a_deadline_ends_a_stream_that_always_has_more,
    a_wait_that_times_out_leaves_the_request_running,
    a_late_answer_or_cancel_never_touches_a_later_request,
    a_stale_canceller_does_nothing_when_its_id_comes_round_again,
);

fn a_service_may_reply_despite_a_cancel(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let call = client.submit("manual", "").unwrap();
        parent.meet("running");
        call.cancel();
        assert_eq!(call.wait().unwrap(), "too far along");
    });
    let responder = server.next_responder();
    assert!(!responder.is_cancelled() && !responder.signals().wait_cancelled(BRIEFLY).unwrap());
    client.meet("running");
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    assert!(responder.is_cancelled() && server.session().requests[0].cancelled);
    assert_eq!(server.state(), "p1");
    responder.body("too far along");
    client.join();
}

fn a_canceller_ends_another_threads_wait(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let call = client.submit("until_cancelled", "").unwrap();
        let canceller = call.canceller();
        let waiter = thread::spawn(|| call.wait());
        parent.meet("running");
        canceller.cancel();
        assert_eq!(code(waiter.join().unwrap()), Code::Cancelled);
    });
    server.await_state("p1");
    client.meet("running");
    client.join();
}

fn dropping_a_call_cancels_it(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        drop(client.submit("manual", "").unwrap());
        parent.meet("answered");
        assert_eq!(client.call("echo", "next").unwrap(), "next");
    });
    let responder = server.next_responder();
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("for nobody");
    assert_eq!(server.state(), "idle");
    client.meet("answered");
    client.join();
}

fn a_request_that_waits_for_its_turn_is_cancelled_without_running(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.session_handlers = 1)));
    let client = server.client(|client, _| {
        let running = client.submit("until_cancelled", "").unwrap();
        let [withdrawn, mut patient] = ["a", "b"].map(|x| client.submit("pooled_echo", x).unwrap());
        withdrawn.cancel();
        assert_eq!(code(withdrawn.wait()), Code::Cancelled);
        assert_eq!(code(patient.wait_timeout(BRIEFLY)), Code::TimedOut);
        running.cancel();
        assert_eq!(patient.wait().unwrap(), "b");
    });
    client.join();
}

fn a_deadline_cancels_the_request(link: LinkKind) {
    let server = serve(link, services());
    let (client, start) = (connect(server.address()), Instant::now());
    let (outcome, _, responder) = server.run_in_time(&client, BRIEFLY, |request| request.call(""));
    assert_eq!(code(outcome), Code::TimedOut);
    assert!(start.elapsed() >= BRIEFLY);
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("late");
    assert_eq!(client.call_timeout("echo", "in time", PATIENCE).unwrap(), "in time");
}

fn a_deadline_ends_a_stream_that_always_has_more(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        assert_eq!(code(client.call_timeout("endless", "more", BRIEFLY)), Code::TimedOut);
        client.call("echo", "").unwrap();
        parent.meet("timed out");
        parent.meet("finished");
    });
    client.meet("timed out");
    server.await_requests(&[]);
    client.meet("finished");
    client.join();
}

fn a_wait_that_times_out_leaves_the_request_running(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        assert_eq!(code(call.wait_timeout(BRIEFLY)), Code::TimedOut);
        client.call("echo", "").unwrap();
        parent.meet("timed out");
        assert_eq!(call.wait().unwrap(), "at last");
    });
    let responder = server.next_responder();
    client.meet("timed out");
    assert!(!responder.is_cancelled());
    responder.body("at last");
    client.join();
}

fn a_late_answer_or_cancel_never_touches_a_later_request(link: LinkKind) {
    let server = serve(link, services());
    let (client, mut stale) = (connect(server.address()), Vec::new());
    for round in 0..100 {
        let (mut old, _, old_responder) =
            server.run_in_time(&client, BRIEFLY / 20, |request| request.submit("").unwrap());
        stale.push(old.canceller());
        if round % 2 == 0 {
            assert_eq!(code(old.wait_timeout(PATIENCE)), Code::TimedOut);
        }
        drop(old);
        let (new, new_responder) = (client.submit("manual", "").unwrap(), server.next_responder());
        stale.iter().for_each(|canceller| canceller.cancel());
        client.call("echo", "behind the cancels").unwrap();
        assert!(old_responder.is_cancelled() && !new_responder.is_cancelled());
        old_responder.body("old");
        new_responder.body("new");
        assert_eq!(new.wait().unwrap(), "new");
    }
}

fn a_stale_canceller_does_nothing_when_its_id_comes_round_again(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let first = client.submit("manual", "").unwrap();
        let stale = first.canceller();
        first.wait().unwrap();
        for number in 0..u16::MAX {
            let call = client.submit("echo", number.to_le_bytes()).unwrap();
            stale.cancel();
            assert_eq!(call.wait().unwrap(), number.to_le_bytes());
        }
        let namesake = client.submit("manual", "").unwrap();
        stale.cancel();
        client.call("echo", "").unwrap();
        parent.meet("a cancel would have arrived");
        assert_eq!(namesake.wait().unwrap(), "namesake");
    });
    let first = server.next_responder();
    let id = server.session().requests[0].id;
    first.body("");
    client.meet("a cancel would have arrived");
    let namesake = server.next_responder();
    assert_eq!(server.session().requests[0].id, id);
    assert!(!namesake.is_cancelled());
    namesake.body("namesake");
    client.join();
}
