//! A request's metadata, and the headers and trailers of its answer.

use ringport::{Blob, Code, Error, LinkKind, Metadata, Request, Responder};

use crate::outcomes::verdict;
use crate::records;
use crate::support::*;

on_both_links!(
    entries_arrive_in_order_and_only_with_their_own_request,
    headers_and_trailers_come_with_a_reply_and_with_an_error,
    headers_can_be_read_before_the_records_and_the_answer,
    a_wait_for_headers_ends_with_whatever_comes_first,
    the_most_metadata_arrives_whatever_the_limit_on_messages,
    a_wrong_entry_fails_its_request_before_that_is_sent,
    a_request_that_is_sent_again_keeps_its_metadata,
    a_handler_that_passes_an_error_on_keeps_its_trailers_to_itself,
);

fn entries(metadata: &Metadata) -> Vec<(&str, &[u8])> {
    metadata.iter().collect()
}

/// Answers with the request's entries as its headers and as its trailers, and fails if the body says so.
fn mirror(request: Request, mut responder: Responder) {
    for (name, value) in request.metadata().iter() {
        responder
            .add_header(name, value)
            .and_then(|()| responder.add_trailer(name, value))
            .unwrap();
    }
    responder.answer(if request.body() == b"fail" {
        Err(Error::failed("as asked"))
    } else {
        Ok("")
    });
}

fn entries_arrive_in_order_and_only_with_their_own_request(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        let request = client.request("manual").metadata("Name", "é").metadata("id-bin", [0xff, 0]);
        let request = request.metadata("name", "").attach(Blob::copy_from(b"blob").unwrap());
        request.timeout(PATIENCE).call("first").unwrap();
        client.call("manual", "second").unwrap();
    });
    let (request, responder) = server.next_request();
    let expected = [("name", "é".as_bytes()), ("id-bin", &[0xff, 0]), ("name", b"")];
    assert_eq!(entries(request.metadata()), expected);
    assert_eq!(
        (request.metadata().get("NAME"), request.metadata().get("id-bin")),
        (Some("é"), None)
    );
    assert_eq!((request.body(), &*request.blobs()[0]), (&b"first"[..], &b"blob"[..]));
    assert!(!format!("{request:?}").contains('é'));
    responder.body("");
    let (request, responder) = server.next_request();
    assert!(request.metadata().is_empty() && request.time_remaining().is_none());
    responder.body("");
    client.join();
}

fn headers_and_trailers_come_with_a_reply_and_with_an_error(link: LinkKind) {
    let server = serve(link, services().service("mirror", mirror));
    let client = server.client(|client, _| {
        let request = || client.request("mirror").metadata("key", "value");
        for reply in [request().call(""), block_on(request().call_async(""))].map(Result::unwrap) {
            assert_eq!(
                [reply.headers(), reply.trailers()].map(|it| it.get("key")),
                [Some("value"); 2]
            );
        }
        let error = request().call("fail").unwrap_err();
        assert_eq!([error.headers(), error.trailers()].map(|it| it.get("key")), [Some("value"); 2]);
        let plain = client.call("mirror", "").unwrap();
        assert!(plain.headers().is_empty() && plain.trailers().is_empty());
    });
    client.join();
}

fn headers_can_be_read_before_the_records_and_the_answer(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let mut call = client.submit("manual", "").unwrap();
    let mut responder = server.next_responder();
    responder.add_header("early", "1").unwrap();
    assert_eq!(code(call.try_headers()), Code::WouldBlock);
    assert_eq!(code(call.headers_timeout(BRIEFLY)), Code::TimedOut);
    responder.send_headers().unwrap();
    assert_eq!(entries(&call.headers().unwrap()), [("early", &b"1"[..])]);

    responder.add_header("late", "2").unwrap();
    let mut stream = responder.open();
    stream.write("record").and_then(|()| stream.add_trailer("count", "1")).unwrap();
    stream.close().body("reply");
    assert_eq!(records(&mut call), [b"record"]);
    let reply = call.wait().unwrap();
    assert_eq!(entries(reply.headers()), [("early", &b"1"[..])]);
    assert_eq!(entries(reply.trailers()), [("late", &b"2"[..]), ("count", b"1")]);
}

fn a_wait_for_headers_ends_with_whatever_comes_first(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let start = || (client.submit("manual", "").unwrap(), server.next_responder());

    let (mut call, mut responder) = start();
    responder.add_header("with", "the stream").unwrap();
    let _open = responder.open();
    assert_eq!(block_on(call.headers_async()).unwrap().get("with"), Some("the stream"));

    let (mut call, responder) = start();
    let stream = responder.open();
    stream.write("record").unwrap();
    assert!(call.headers().unwrap().is_empty());
    assert_eq!(call.next_record().unwrap().unwrap(), b"record");

    let (mut call, responder) = start();
    responder.error(Error::failed("no"));
    assert_fails(call.headers(), Code::Failed, "no");
    assert_fails(call.wait(), Code::Failed, "no");
}

fn the_most_metadata_arrives_whatever_the_limit_on_messages(link: LinkKind) {
    let small = limits(|it| (it.max_message, it.ring_size) = (1024, 4096));
    let server = serve(link, services().service("mirror", mirror).limits(small));
    let (client, value) = (connect(server.address()), pattern(1, (64 << 10) - "a-bin".len() - 3));
    let reply = client.request("mirror").metadata("a-bin", &value).call("").unwrap();
    assert!(
        [reply.headers(), reply.trailers()].map(|it| it.get_bytes("a-bin")) == [Some(&*value); 2]
    );
    assert!(reply.headers().get_all("A-bin").eq([&*value]));
    let one_more = client.request("mirror").metadata("ab-bin", &value).call("");
    assert_fails(one_more, Code::TooLarge, "65537 bytes; the limit is 65536");
}

fn a_wrong_entry_fails_its_request_before_that_is_sent(link: LinkKind) {
    let server = serve(link, services());
    let client = connect(server.address());
    let with = |name, value: &[u8]| client.request("echo").metadata(name, value).metadata("a", "b");
    assert_fails(with("two words", b"").call(""), Code::Invalid, "`two words` needs a name of");
    assert_fails(with("text", b"\xff").submit(""), Code::Invalid, "must end in `-bin`");
    assert_eq!(verdict(with("", b"").duplex("")), (Code::Invalid, false));
    assert_eq!(server.session().traffic.requests, 0);
}

fn a_request_that_is_sent_again_keeps_its_metadata(link: LinkKind) {
    let address = lasting_address(link);
    let (first, _) = crate::restarts::start(&address);
    let client = builder().reconnect(true).connect(&address).unwrap();
    let request = client.request("until_cancelled").metadata("key", "value").idempotent(true);
    let call = request.submit("").unwrap();
    first.kill();
    let _second = serve_at(
        &address,
        ringport::Server::builder().token(token()).service("until_cancelled", mirror),
    );
    assert_eq!(call.wait().unwrap().trailers().get("key"), Some("value"));
}

fn a_handler_that_passes_an_error_on_keeps_its_trailers_to_itself(link: LinkKind) {
    let inner = serve(link, services().service("mirror", mirror));
    let onward = connect(inner.address());
    let outer = services().service("relay", move |_, responder| {
        responder.answer(onward.request("mirror").metadata("secret", "1").call("fail"));
    });
    let outer = serve(link, outer);
    let error = connect(outer.address()).call("relay", "").unwrap_err();
    assert!(
        error.message() == "as asked" && error.headers().is_empty() && error.trailers().is_empty()
    );
}
