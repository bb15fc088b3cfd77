//! Streams from the client to the server.

use std::thread;

use ringport::{Code, Error, Limits, LinkKind, Request, Responder, UploadReader};

use crate::support::*;

on_both_links!(
    a_finished_upload_ends_after_its_records,
    an_abandoned_upload_ends_in_an_error_after_its_records,
    an_upload_ends_in_an_error_when_its_client_cancels_or_dies,
    a_dropped_reader_stops_the_writer,
    an_answer_stops_the_writer_with_its_error,
    an_upload_waits_when_it_is_a_window_ahead,
    a_waiting_upload_meets_the_requests_deadline,
    a_waiting_upload_fails_when_its_call_is_dropped,
    a_duplex_request_carries_many_windows_each_way,
);

fn next_upload(server: &Host) -> (UploadReader, Responder) {
    let (mut request, responder) = server.next_request();
    let upload = request.take_upload().unwrap();
    assert!(request.take_upload().is_none());
    (upload, responder)
}

fn a_finished_upload_ends_after_its_records(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let (mut upload, call) = client.request("manual").duplex("").unwrap();
        parent.meet("write");
        ["one", "", "three"].into_iter().for_each(|record| upload.write(record).unwrap());
        upload.finish();
        assert_eq!(call.wait().unwrap(), "got them");
    });
    let (mut upload, responder) = next_upload(&server);
    assert_eq!(code(upload.try_next_record()), Code::WouldBlock);
    assert_eq!(code(upload.next_record_timeout(BRIEFLY)), Code::TimedOut);
    client.meet("write");
    for record in [Some("one"), Some(""), Some("three"), None, None] {
        assert_eq!(upload.next_record().unwrap(), record.map(str::as_bytes));
    }
    responder.body("got them");
    client.join();
}

fn an_abandoned_upload_ends_in_an_error_after_its_records(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let (mut upload, call) = client.request("manual").duplex("").unwrap();
        upload.write("one").unwrap();
        drop(upload);
        assert_eq!(call.wait().unwrap(), "noticed");
    });
    let (mut upload, responder) = next_upload(&server);
    assert_eq!(upload.next_record().unwrap().unwrap(), b"one");
    assert_fails(upload.next_record(), Code::StreamClosed, "abandoned");
    responder.body("noticed");
    client.join();
}

fn an_upload_ends_in_an_error_when_its_client_cancels_or_dies(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let requests = [(); 2].map(|()| client.request("manual").duplex("").unwrap());
        requests[0].1.cancel();
        parent.stay();
    });
    let (mut cancelled, mut orphaned) = (next_upload(&server), next_upload(&server));
    assert_eq!(code(cancelled.0.next_record()), Code::Cancelled);
    assert_eq!(code(orphaned.0.try_next_record()), Code::WouldBlock);
    client.kill();
    assert_eq!(code(orphaned.0.next_record()), Code::Cancelled);
    [cancelled.1, orphaned.1].into_iter().for_each(|responder| responder.body(""));
}

fn a_dropped_reader_stops_the_writer(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let (mut upload, call) = client.request("manual").duplex("").unwrap();
        assert_eq!(code((0..).try_for_each(|_| upload.write([0; 1000]))), Code::StreamClosed);
        parent.meet("stopped");
        assert_eq!(call.wait().unwrap(), "one was enough");
    });
    let (mut upload, responder) = next_upload(&server);
    upload.next_record().unwrap().unwrap();
    drop(upload);
    client.meet("stopped");
    responder.body("one was enough");
    client.join();
}

fn an_answer_stops_the_writer_with_its_error(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let (mut upload, _call) = client.request("manual").duplex("").unwrap();
        assert_fails((0..).try_for_each(|_| upload.write([0; 1000])), Code::Failed, "disk full");
    });
    let (_upload, responder) = next_upload(&server);
    responder.error(Error::failed("disk full"));
    client.join();
}

fn an_upload_waits_when_it_is_a_window_ahead(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let (mut upload, call) = client.request("manual").duplex("").unwrap();
        let written = (0..1000).take_while(|_| upload.try_write([1; 10_000]).is_ok()).count();
        assert!(written.abs_diff(Limits::default().stream_window / 10_000) <= 1, "{written}");
        assert_eq!(code(upload.try_write([9])), Code::WouldBlock);
        assert_eq!(code(upload.write_timeout([9], BRIEFLY)), Code::TimedOut);
        assert_eq!(client.call("echo", "not held up").unwrap(), "not held up");
        parent.send(written);
        upload.write([2]).unwrap();
        call.wait().unwrap();
    });
    let (mut upload, responder) = next_upload(&server);
    for _ in 0..client.receive::<usize>() {
        assert!(upload.next_record().unwrap().unwrap() == [1; 10_000]);
    }
    assert_eq!(upload.next_record().unwrap().unwrap(), [2]);
    responder.body("");
    client.join();
}

fn a_waiting_upload_meets_the_requests_deadline(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let ((mut upload, _call), _unread, responder) =
        server.run_in_time(&client, BRIEFLY, |request| request.duplex("").unwrap());
    assert_eq!(code((0..).try_for_each(|_| upload.write([0; 1000]))), Code::TimedOut);
    assert!(responder.signals().wait_cancelled(PATIENCE).unwrap());
    responder.body("");
}

fn a_waiting_upload_fails_when_its_call_is_dropped(link: LinkKind) {
    let server = serve(link, services().limits(limits(|limits| limits.stream_window = 4096)));
    let client = server.client(|client, parent| {
        let (mut upload, call) = client.request("manual").duplex("").unwrap();
        parent.meet("received");
        upload.write([0; 4096]).unwrap();
        let (sender, writer_id) = std::sync::mpsc::channel();
        let writer = thread::spawn(move || {
            sender.send(nix::unistd::gettid()).unwrap();
            upload.write("beyond the window")
        });
        let stat = format!("/proc/self/task/{}/stat", writer_id.recv().unwrap());
        await_that(|| std::fs::read_to_string(&stat).unwrap().contains(") S "));
        drop(call);
        assert_eq!(writer.join().unwrap().unwrap_err().code(), Code::StreamClosed);
    });
    // The request is never answered meanwhile, so no frame comes to wake the writer.
    let (_request, responder) = server.next_request();
    client.meet("received");
    client.join();
    responder.error(Error::cancelled());
}

fn a_duplex_request_carries_many_windows_each_way(link: LinkKind) {
    fn expected() -> impl Iterator<Item = Vec<u8>> {
        (0..1000).map(|number| pattern(number, number * 97 % 40_000))
    }
    let mirror = |mut request: Request, responder: Responder| {
        let (mut upload, stream) = (request.take_upload().unwrap(), responder.open());
        while let Some(record) = upload.next_record().unwrap() {
            stream.write(record).unwrap();
        }
        stream.answer(Ok("end"));
    };
    let narrow = limits(|limits| limits.stream_window = 16 << 10);
    let server = serve(link, services().limits(narrow).service("mirror", mirror));
    let client = server.client(|client, _| {
        let (mut upload, mut call) = client.request("mirror").duplex("").unwrap();
        let writer = thread::spawn(move || {
            expected().for_each(|record| upload.write(record).unwrap());
            upload.finish();
        });
        assert!(crate::records(&mut call).into_iter().eq(expected()));
        assert_eq!(call.wait().unwrap(), "end");
        writer.join().unwrap();
    });
    client.join();
}
