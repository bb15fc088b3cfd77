//! Whether a request that failed may have run.

use ringport::{Blob, Call, Client, Code, Error, LinkKind, Result, Shutdown};

use crate::restarts::start;
use crate::support::*;

on_both_links!(
    a_call_after_the_servers_death_has_not_run_and_one_before_it_may_have,
    a_blob_that_finds_the_server_dead_does_not_hide_what_that_never_read,
    what_is_refused_before_it_is_sent_has_not_run,
    what_a_closing_session_refuses_has_not_run,
    a_refusal_that_a_handler_passes_on_is_not_the_callers_own,
    a_request_that_is_cancelled_in_the_queue_has_not_run,
);

#[track_caller]
pub(crate) fn verdict<T>(outcome: Result<T>) -> (Code, bool) {
    let error = outcome.map(drop).expect_err("this should have failed");
    (error.code(), error.may_have_run())
}

fn a_call_after_the_servers_death_has_not_run_and_one_before_it_may_have(link: LinkKind) {
    let ways: [fn(&Client) -> Result<()>; 4] = [
        |client| client.call("echo", "small").map(drop),
        |client| client.call("echo", pattern(1, 8 << 20)).map(drop),
        |client| {
            client.request("echo").attach(Blob::copy_from(&pattern(1, 1 << 20))?).call("").map(drop)
        },
        |client| client.request("echo").duplex("")?.1.wait().map(drop),
    ];
    for call in ways {
        let (server, address) = start(&fresh_address(link));
        let client = connect(&address);
        let running = client.submit("until_cancelled", "").unwrap();
        client.call("echo", "").unwrap();
        assert!(client.is_connected());
        server.kill();
        assert!(!client.is_connected());
        // The first is made before the client has noticed, and the second after.
        assert_eq!([(); 2].map(|()| verdict(call(&client))), [(Code::ConnectionLost, false); 2]);
        assert_eq!(verdict(running.wait()), (Code::ConnectionLost, true));
    }
}

fn a_blob_that_finds_the_server_dead_does_not_hide_what_that_never_read(link: LinkKind) {
    let (server, address) = start(&fresh_address(link));
    let (client, blob) = (connect(&address), Blob::copy_from(&pattern(1, 1 << 20)).unwrap());
    server.kill();
    let calls = [client.submit("echo", ""), client.request("echo").attach(blob).submit("")];
    assert_eq!(
        calls.map(|call| verdict(call.and_then(Call::wait))),
        [(Code::ConnectionLost, false); 2]
    );
}

fn what_is_refused_before_it_is_sent_has_not_run(link: LinkKind) {
    let server =
        serve(link, services().limits(limits(|it| (it.max_message, it.max_requests) = (1024, 1))));
    let client = connect(server.address());
    assert_eq!(verdict(client.call("absent", "")), (Code::UnknownService, false));
    assert_eq!(verdict(client.call("echo", [0; 1025])), (Code::TooLarge, false));
    let _running = client.submit("manual", "").unwrap();
    assert_eq!(verdict(client.submit("echo", "")), (Code::Busy, false));
    assert_eq!(verdict(builder().connect("./absent")), (Code::Unreachable, false));
}

fn what_a_closing_session_refuses_has_not_run(link: LinkKind) {
    let server = serve(link, services());
    let [busy, idle] = [(); 2].map(|()| connect(server.address()));
    let running = busy.submit("manual", "").unwrap();
    let responder = server.next_responder();
    server.start_shutdown(Shutdown::Graceful);
    assert_eq!(
        [&busy, &idle].map(|it| verdict(it.call("echo", ""))),
        [(Code::SessionClosed, false); 2]
    );
    responder.error(Error::new(Code::SessionClosed, "session closed"));
    assert_eq!(verdict(running.wait()), (Code::SessionClosed, true));
}

fn a_refusal_that_a_handler_passes_on_is_not_the_callers_own(link: LinkKind) {
    let behind = serve(link, services());
    let ended = connect(behind.address());
    ended.shutdown(Shutdown::Graceful).unwrap();
    let refusal = ended.call("echo", "").unwrap_err();
    assert!(
        !refusal.may_have_run()
            && refusal == Error::new(refusal.code(), refusal.message().to_owned())
    );
    let server = serve(
        link,
        services().service("relay", move |_, responder| responder.answer(ended.call("echo", ""))),
    );
    for reconnect in [false, true] {
        let client = builder().reconnect(reconnect).connect(server.address()).unwrap();
        assert_eq!(
            verdict(client.request("relay").idempotent(true).call("")),
            (Code::SessionClosed, true)
        );
    }
    await_eq(|| server.stats().traffic.requests, 2);
}

fn a_request_that_is_cancelled_in_the_queue_has_not_run(link: LinkKind) {
    let server = serve(link, services().limits(limits(|it| it.session_handlers = 1)));
    let client = connect(server.address());
    let [running, queued] = [(); 2].map(|()| client.submit("until_cancelled", "").unwrap());
    server.await_state("p2");
    queued.cancel();
    assert_eq!(verdict(queued.wait()), (Code::Cancelled, false));
    running.cancel();
    assert_eq!(verdict(running.wait()), (Code::Cancelled, true));
}
