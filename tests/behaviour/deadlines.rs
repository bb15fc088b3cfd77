//! A request's deadline holds whether or not anyone is waiting for it.

use std::sync::Mutex;
use std::sync::mpsc;
use std::task::{Context, Waker};
use std::time::Duration;

use ringport::{Code, LinkKind};

use crate::support::*;

on_both_links!(
    a_deadline_cancels_with_nobody_waiting_and_a_late_answer_times_out,
    a_deadline_cancels_a_future_that_is_not_polled,
    an_answer_in_time_can_be_read_after_the_deadline,
    the_handler_sees_how_much_time_is_left,
    a_request_whose_time_ran_out_in_a_queue_is_not_run,
);

fn a_deadline_cancels_with_nobody_waiting_and_a_late_answer_times_out(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let (plain, _, first) = server.run_in_time(&client, BRIEFLY, |it| it.submit("").unwrap());
    let ((_upload, mut duplex), _, second) =
        server.run_in_time(&client, BRIEFLY, |it| it.duplex("").unwrap());
    for responder in [first, second] {
        assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
        responder.body("late");
    }
    client.call("echo", "behind both answers").unwrap();
    assert_eq!(crate::outcomes::verdict(plain.wait()), (Code::TimedOut, true));
    assert_eq!(code(duplex.next_record()), Code::TimedOut);
    assert_eq!(code(duplex.try_wait()), Code::TimedOut);
}

fn a_deadline_cancels_a_future_that_is_not_polled(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let (call, _, responder) = server.run_in_time(&client, 50 * BRIEFLY, |request| {
        let mut call = Box::pin(request.call_async(""));
        assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        call
    });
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

fn the_handler_sees_how_much_time_is_left(link: LinkKind) {
    const HOUR: Duration = Duration::from_secs(3600);
    let server = serve(link, services());
    let client = server.client(|client, _| {
        for timeout in [None, Some(HOUR), Some(Duration::MAX)] {
            client.request("manual").timeout(timeout).call("").unwrap();
        }
    });
    let [none, hour, endless] = [(); 3].map(|()| {
        let (request, responder) = server.next_request();
        responder.body("");
        request.time_remaining()
    });
    assert_eq!((none, endless), (None, None));
    assert!((HOUR - PATIENCE..HOUR).contains(&hour.unwrap()));
    client.join();
}

/// The server reads nothing while an inline handler runs, so the request and its cancel queue on the link.
fn a_request_whose_time_ran_out_in_a_queue_is_not_run(link: LinkKind) {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let holding = services().inline_service("hold", move |_, responder| {
        responder.answer(Ok(released.lock().unwrap().recv().map_or("", |()| "released")));
    });
    let server = serve(link, holding);
    let client = connect(server.address());
    let hold = client.submit("hold", "").unwrap();
    assert_eq!(code(client.call_timeout("manual", "late", BRIEFLY)), Code::TimedOut);
    let _in_time = client.request("manual").timeout(PATIENCE).submit("in time").unwrap();
    release.send(()).unwrap();
    assert_eq!(hold.wait().unwrap(), "released");
    assert_eq!(server.next_request().0.body(), b"in time");
}
