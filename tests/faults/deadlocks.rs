//! Handlers, wakers and sessions that could wait for themselves.

use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::task::{Context, Wake, Waker};

use ringport::{Client, Code, LinkKind, Request, Responder, Session, Shutdown, SubChannelWriter};

use crate::rig::*;
use crate::support::*;

on_both_links!(
    servers_that_call_each_other_recover_once_their_callers_have_gone,
    a_call_that_a_cancelled_handler_makes_is_not_cancelled,
    a_session_that_has_shut_down_with_records_unread_expires,
    a_request_after_the_shutdown_fails_and_unread_records_survive,
    state_that_holds_its_session_is_freed_when_the_server_abandons_that,
);
on_shared_memory!(a_waker_can_write_to_the_sub_channel_whose_large_record_woke_it);

fn servers_that_call_each_other_recover_once_their_callers_have_gone(link: LinkKind) {
    static PEERS: OnceLock<[Client; 2]> = OnceLock::new();
    static GATE: Mutex<()> = Mutex::new(());
    let hop = |request: Request, responder: Responder| match request.body().split_first() {
        Some((&next, rest)) => {
            if rest.len() == 1 {
                drop(GATE.lock());
            }
            responder.answer(PEERS.wait()[usize::from(next)].call("hop", rest));
        }
        None => responder.body("end"),
    };
    let (log, few) = (Log::capture(), || limits(|limits| limits.session_handlers = 2));
    let servers = [(); 2].map(|()| serve(link, services().limits(few()).service("hop", hop)));
    PEERS.set([0, 1].map(|index| connect(servers[index].address()))).unwrap();

    let gate = GATE.lock();
    let route = [1, 0, 1];
    let callers = [(); 3].map(|()| connect(servers[0].address()).submit("hop", route).unwrap());
    await_eq(|| servers[1].stats().requests_running, 3);
    drop(gate);
    log.expect(r#"{"hop": 5}"#);
    drop(callers);
    await_eq(|| servers.each_ref().map(|server| server.stats().requests_running), [0, 0]);
    assert_eq!(connect(servers[0].address()).call("hop", route).unwrap(), "end");
}

fn a_call_that_a_cancelled_handler_makes_is_not_cancelled(link: LinkKind) {
    let inner = serve(link, services());
    let peer = connect(inner.address());
    let clean_up = move |_, responder: Responder| {
        responder.signals().wait_cancelled(None).unwrap();
        let call = peer.submit("manual", "clean up").unwrap();
        peer.call("manual", "behind it").unwrap();
        responder.answer(call.wait());
    };
    let outer = serve(link, services().service("a", clean_up));
    let call = connect(outer.address()).submit("a", "").unwrap();
    call.cancel();
    let [first, second] = [(); 2].map(|()| inner.next_responder());
    assert!(!first.is_cancelled());
    [second, first].into_iter().for_each(|responder| responder.body("done"));
    assert_eq!(call.wait().unwrap(), "done");
}

fn a_session_that_has_shut_down_with_records_unread_expires(link: LinkKind) {
    let server = serve(link, all_services().idle_timeout(50 * BRIEFLY));
    let unread = submit_numbered(&connect(server.address()), 3);
    server.await_requests(&["sce_f"]);
    server.start_shutdown(Shutdown::Graceful);
    server.wait_timeout(PATIENCE).unwrap();
    read_numbered(unread, 3);
}

fn a_request_after_the_shutdown_fails_and_unread_records_survive(link: LinkKind) {
    let server = serve(link, all_services());
    let client = connect(server.address());
    let unread = submit_numbered(&client, 50);
    await_that(|| server.stats().traffic.bytes_out > 0 && server.stats().requests_running == 0);
    server.start_shutdown(Shutdown::Graceful);
    server.await_state("shutdown");
    assert_eq!(code(client.call("echo", "")), Code::SessionClosed);
    assert_eq!(code(client.submit("echo", "")), Code::SessionClosed);
    read_numbered(unread, 50);
    server.wait_timeout(PATIENCE).unwrap();
}

fn state_that_holds_its_session_is_freed_when_the_server_abandons_that(link: LinkKind) {
    struct State {
        _session: Session,
    }
    let server = serve(link, services());
    let _call = connect(server.address()).submit("manual", "").unwrap();
    let (request, never_answers) = server.next_request();
    let session = request.session();
    let state = Arc::downgrade(&session.state_or(|| State { _session: session.clone() }));
    server.close();
    await_eq(|| state.strong_count(), 0);
    never_answers.body("");
}

fn a_waker_can_write_to_the_sub_channel_whose_large_record_woke_it(link: LinkKind) {
    struct Writing(SubChannelWriter, mpsc::Sender<()>);
    impl Wake for Writing {
        fn wake(self: Arc<Self>) {
            let _ = self.0.poll_write(&Context::from_waker(Waker::noop()), [0; 3000]);
            let _ = self.0.try_write_with(1000, |_| ());
            let _ = self.1.send(());
        }
    }
    let ((woken, has_woken), (fill, may_fill)) =
        (mpsc::channel(), mpsc::channel::<[Responder; 2]>());
    let (congested, is_congested) = mpsc::channel::<mpsc::Sender<()>>();
    let may_fill = Mutex::new(may_fill);
    // It is inline, so that no other thread flushes the backlog and fires the waker.
    let stream = move |_, responder: Responder| {
        let (records, [short, long]) = (responder.open(), may_fill.lock().unwrap().recv().unwrap());
        let waker = Waker::from(Arc::new(Writing(records.writer(), woken.clone())));
        let outcome = records.write_with(1000, |_| {
            // Together they are congestion, which ends when the ring takes the rest of the first.
            short.body(vec![0; 85 * KIB]);
            long.body(vec![0; 4 * MIB - 10 * KIB]);
            assert!(records.poll_write(&Context::from_waker(&waker), "").is_pending());
            let (read, has_read) = mpsc::channel();
            congested.send(read).unwrap();
            has_read.recv().unwrap();
        });
        records.answer(outcome.map(|()| "done"));
    };
    let server = serve(link, services().inline_service("stream", stream));
    let client = connect(server.address());
    let mut others = [(); 2].map(|()| client.submit("manual", "").unwrap());
    fill.send([(); 2].map(|()| server.next_responder())).unwrap();
    let call = client.submit("stream", "").unwrap();
    let read = is_congested.recv().unwrap();
    assert_eq!(code(others[0].try_wait()), Code::WouldBlock);
    read.send(()).unwrap();
    has_woken.recv_timeout(PATIENCE).unwrap();
    assert_eq!(call.wait().unwrap(), "done");
}
