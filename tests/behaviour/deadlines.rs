//! A request's deadline holds whether or not anyone is waiting for it.

use std::task::{Context, Waker};
use std::time::Duration;

use ringport::{Code, LinkKind};

use crate::support::*;

on_both_links!(
    a_deadline_cancels_with_nobody_waiting_and_a_late_answer_times_out,
    a_deadline_cancels_a_future_that_is_not_polled,
    an_answer_in_time_can_be_read_after_the_deadline,
);

fn a_deadline_cancels_with_nobody_waiting_and_a_late_answer_times_out(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let request = || client.request("manual").timeout(BRIEFLY);
        let (plain, (_upload, mut duplex)) =
            (request().submit("").unwrap(), request().duplex("").unwrap());
        parent.meet("answered");
        client.call("echo", "behind both answers").unwrap();
        assert_eq!(code(plain.wait()), Code::TimedOut);
        assert_eq!(code(duplex.next_record()), Code::TimedOut);
        assert_eq!(code(duplex.try_wait()), Code::TimedOut);
    });
    for responder in [server.next_responder(), server.next_responder()] {
        assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
        responder.body("late");
    }
    client.meet("answered");
    client.join();
}

fn a_deadline_cancels_a_future_that_is_not_polled(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let mut call = Box::pin(client.request("manual").timeout(50 * BRIEFLY).call_async(""));
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let responder = server.next_responder();
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("late");
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    assert_eq!(code(runtime.block_on(call)), Code::TimedOut);
}

fn an_answer_in_time_can_be_read_after_the_deadline(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let request = || client.request("manual").timeout(Duration::from_secs(3)).submit("").unwrap();
    let in_time = request();
    server.next_responder().body("in time");
    // Its cancel shows that the earlier deadline has passed too.
    let (_late, responder) = (request(), server.next_responder());
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("");
    assert_eq!(in_time.wait().unwrap(), "in time");
}
