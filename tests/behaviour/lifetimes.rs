//! The states of a running server, and the moment at which it frees each resource.

use std::fs;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use ringport::Shutdown::Graceful;
use ringport::{Client, Code, LinkKind, SessionInfo};

use crate::records;
use crate::support::resources::{descriptors, mappings, threads};
use crate::support::*;

on_both_links!(
    a_session_counts_its_running_requests,
    a_stream_that_is_read_after_its_answer_goes_through_sce_f,
    a_stream_that_is_read_before_its_answer_goes_through_sce_and_scf,
    a_stream_that_the_client_stops_goes_through_scc_and_scf,
    the_worker_ends_at_shutdown_and_the_rest_goes_at_vacant,
    the_worker_outlives_a_lost_link_until_the_last_answer,
    what_a_service_keeps_does_not_keep_the_link,
    a_client_frees_everything_with_its_last_handle,
    closing_a_client_wakes_its_waiters_and_cancels_their_requests,
    the_clients_thread_takes_no_signals,
);
on_tcp!(the_server_stops_sending_at_shutdown);

/// Long enough to go through a lane, where there can be one.
const RECORD: usize = 8000;

/// How many mappings a session, or a stream of large records, has on this link.
fn mapped(link: LinkKind) -> usize {
    usize::from(link == LinkKind::SharedMemory)
}

fn read_when_told(client: Client, parent: &Line) {
    let mut call = client.submit("manual", "").unwrap();
    parent.meet("read");
    assert_eq!(records(&mut call), [[7; RECORD]]);
    assert_eq!(call.wait().unwrap(), "end");
    parent.meet("over");
}

fn stream_one_record(server: &Host) -> ringport::SubChannel {
    let responder = server.next_responder();
    assert_eq!(server.request_states(), ["processing"]);
    let stream = responder.open();
    assert_eq!(server.request_states(), ["sco"]);
    stream.write_with(RECORD, |record| record.fill(7)).unwrap();
    stream
}

fn a_session_counts_its_running_requests(link: LinkKind) {
    let server = serve(link, services());
    assert_eq!(server.state(), "vacant");
    let client = server.client(|client, parent| {
        let submit = |_| {
            parent.meet("submit");
            client.submit("manual", "").unwrap()
        };
        let _calls: Vec<_> = (0..3).map(submit).collect();
        parent.meet("over");
    });
    let responders = ["idle", "p1", "p2"].map(|before| {
        assert_eq!(server.state(), before);
        client.meet("submit");
        server.next_responder()
    });
    for (responder, before) in responders.into_iter().zip(["p3", "p2", "p1"]) {
        assert_eq!(server.state(), before);
        responder.body("");
    }
    assert_eq!((server.state(), server.request_states()), ("idle".into(), vec![]));
    client.meet("over");
    client.join();
}

fn a_stream_that_is_read_after_its_answer_goes_through_sce_f(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(read_when_told);
    let responder = stream_one_record(&server).close();
    assert_eq!(server.request_states(), ["sce"]);
    responder.body("end");
    assert_eq!(server.request_states(), ["sce_f"]);
    assert_eq!((server.state(), mappings("ringport-lane")), ("idle".into(), mapped(link)));
    client.meet("read");
    server.await_requests(&[]);
    assert_eq!(mappings("ringport-lane"), 0);
    client.meet("over");
    client.join();
}

fn a_stream_that_is_read_before_its_answer_goes_through_sce_and_scf(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(read_when_told);
    let responder = stream_one_record(&server).close();
    assert_eq!(server.request_states(), ["sce"]);
    assert_eq!(mappings("ringport-lane"), mapped(link));
    client.meet("read");
    server.await_requests(&["scf"]);
    assert_eq!((server.state(), mappings("ringport-lane")), ("p1".into(), 0));
    responder.body("end");
    assert!(server.request_states().is_empty());
    client.meet("over");
    client.join();
}

fn a_stream_that_the_client_stops_goes_through_scc_and_scf(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let mut call = client.submit("manual", "").unwrap();
        parent.meet("stop");
        call.stop_records();
        assert_eq!(call.wait().unwrap(), "end");
    });
    let stream = stream_one_record(&server);
    let _spare_writer = stream.writer();
    client.meet("stop");
    server.await_requests(&["scc"]);
    assert_eq!(mappings("ringport-lane"), mapped(link));
    let responder = stream.close();
    assert_eq!(server.request_states(), ["scf"]);
    assert_eq!(mappings("ringport-lane"), 0);
    responder.body("end");
    assert!(server.request_states().is_empty());
    client.join();
}

fn the_worker_ends_at_shutdown_and_the_rest_goes_at_vacant(link: LinkKind) {
    let server = serve(link, services());
    let baseline = descriptors();
    assert_eq!((threads("ringport-worker"), mappings("ringport-session")), (0, 0));
    let client = server.client(read_when_told);
    let (request, responder) = server.next_request();
    let state = Arc::downgrade(&request.session().state::<u8>());
    drop(request);
    let held = || (mappings("ringport-session"), mappings("ringport-lane"), state.strong_count());
    let stream = responder.open();
    stream.write_with(RECORD, |record| record.fill(7)).unwrap();

    server.shutdown_session(server.session().id, Graceful).unwrap();
    assert_eq!((server.state(), threads("ringport-worker")), ("c1".into(), 1));

    stream.answer(Ok("end"));
    await_eq(|| threads("ringport-worker"), 0);
    // A whole other session comes and goes, so the collector has had its chance.
    server.client(|_, _| ()).join();
    server.await_state("shutdown");
    await_eq(held, (mapped(link), mapped(link), 1));

    client.meet("read");
    server.await_state("vacant");
    await_eq(held, (0, 0, 0));
    client.meet("over");
    client.join();
    await_eq(descriptors, baseline);
}

fn the_worker_outlives_a_lost_link_until_the_last_answer(link: LinkKind) {
    let server = serve(link, services());
    let baseline = descriptors();
    let client = server.client(read_when_told);
    let stream = stream_one_record(&server);
    client.kill();
    server.await_requests(&["scc"]);
    assert_eq!((server.state(), threads("ringport-worker")), ("c1".into(), 1));
    stream.answer(Ok(""));
    server.await_state("vacant");
    let held = || (threads("ringport-worker"), mappings("ringport-session"), descriptors());
    await_eq(held, (0, 0, baseline));
    assert_eq!(mappings("ringport-lane"), 0);
}

fn what_a_service_keeps_does_not_keep_the_link(link: LinkKind) {
    let server = serve(link, services());
    let baseline = descriptors();
    let client = server.client(|client, _| {
        let (_upload, call) = client.request("manual").duplex("kept").unwrap();
        call.wait().unwrap();
    });
    let (request, responder) = server.next_request();
    let stream = responder.open();
    let _kept = (stream.writer(), stream.signals(), request.session().clone());
    stream.write_with(RECORD, |record| record.fill(7)).unwrap();
    stream.answer(Ok(""));
    client.join();
    server.await_state("vacant");
    let held = || (mappings("ringport-session"), mappings("ringport-lane"), descriptors());
    await_eq(held, (0, 0, baseline));
    assert_eq!(request.body(), b"kept");
}

fn a_client_frees_everything_with_its_last_handle(link: LinkKind) {
    let server = serve(link, services());
    let client = server.visitor(|address, _| {
        let memory = || mappings("ringport-session") + mappings("ringport-lane");
        let held = || (memory(), threads("ringport-client"), descriptors());
        let baseline = held();
        let client = connect(&address);
        let mut call = client.submit("endless", [7; RECORD]).unwrap();
        (0..1000).for_each(|_| assert!(call.next_record().unwrap().is_some()));
        let unsent = client.submit("echo", vec![0; 20 << 20]).unwrap();
        client.event_fd().unwrap();
        assert_eq!(memory(), 2 * mapped(client.link()));
        drop((client, call, unsent));
        await_eq(held, baseline);
    });
    client.join();
}

fn the_server_stops_sending_at_shutdown(link: LinkKind) {
    const ESTABLISHED: &str = "01";
    const FIN_ACKNOWLEDGED: &str = "05";
    let server = serve(link, services());
    let client = server.client(read_when_told);
    let stream = stream_one_record(&server);
    let session = server.session();
    server.shutdown_session(session.id, Graceful).unwrap();
    assert_eq!(tcp_state(&server, &session), ESTABLISHED);
    stream.answer(Ok("end"));
    await_eq(|| tcp_state(&server, &session), FIN_ACKNOWLEDGED);
    assert_eq!(server.state(), "shutdown");
    client.meet("read");
    server.await_state("vacant");
    client.meet("over");
    client.join();
}

/// The kernel's number for the state of the server's end of a session.
fn tcp_state(server: &Host, session: &SessionInfo) -> String {
    let port = |address: &str| {
        format!(":{:04X}", address.rsplit(':').next().unwrap().parse::<u16>().unwrap())
    };
    let (local, remote) = (port(server.address()), port(&session.peer));
    let mut state = None;
    // The table can skip a row while other sockets come and go.
    await_that(|| {
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
        let row = rows.find(|row| row[1].ends_with(&local) && row[2].ends_with(&remote));
        state = row.map(|row| row[3].to_owned());
        state.is_some()
    });
    state.unwrap()
}

fn closing_a_client_wakes_its_waiters_and_cancels_their_requests(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        std::thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| assert_eq!(code(client.call("manual", "")), Code::ConnectionLost));
            }
            parent.meet("both wait");
            client.close();
        });
        assert_fails(client.call("echo", ""), Code::ConnectionLost, "the client was closed");
        parent.meet("over");
    });
    let requests = [server.next_request(), server.next_request()];
    client.meet("both wait");
    for (_, responder) in &requests {
        assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    }
    // An earlier answer could reach a caller who has yet to notice the close.
    client.meet("over");
    requests.into_iter().for_each(|(_, responder)| responder.body(""));
    client.join();
}

fn the_clients_thread_takes_no_signals(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let blocks_sigint = |status: &str| {
            let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
            u64::from_str_radix(mask.trim(), 16).unwrap() & 2 != 0
        };
        let driver = || {
            let tasks = fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
            let mut all = tasks.filter_map(|task| fs::read_to_string(task.join("status")).ok());
            all.find(|status| status.contains("ringport-client"))
        };
        let mut call = pin!(client.call_async("manual", ""));
        let poll_and_look = || {
            assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            driver().map(|status| blocks_sigint(&status))
        };
        await_eq(poll_and_look, Some(true));
        assert!(!blocks_sigint(&fs::read_to_string("/proc/thread-self/status").unwrap()));
        parent.meet("checked");
    });
    let (_, responder) = server.next_request();
    client.meet("checked");
    responder.body("");
    client.join();
}
