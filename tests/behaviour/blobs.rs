//! Buffers that are handed over whole.

use ringport::{
    Blob, BlobMut, Client, Code, LinkKind, Reply, Request, Responder, Result, ServerBuilder,
};

use crate::support::resources::{descriptors, mappings};
use crate::support::*;

on_both_links!(
    a_reply_with_a_blob_joins_a_backlog_from_any_thread,
    blobs_arrive_intact_and_in_order_both_ways,
    a_blob_outlives_its_session_and_is_freed_with_its_last_handle,
    a_request_with_too_many_or_too_large_blobs_is_refused,
    a_reply_with_too_many_or_too_large_blobs_becomes_an_error,
    blobs_that_a_service_keeps_count_against_the_session,
);
on_shared_memory!(a_blob_is_not_copied);

const MAX_BYTES: usize = 1 << 20;

fn blob(len: usize) -> Blob {
    let mut blob = BlobMut::new(len).unwrap();
    blob.copy_from_slice(&pattern(0, len));
    blob.seal().unwrap()
}

fn attach_all(responder: Responder, blobs: impl IntoIterator<Item = Blob>) {
    blobs.into_iter().fold(responder, Responder::attach).body("");
}

fn send(client: &Client, service: &str, lengths: &[usize]) -> Result<Reply> {
    lengths.iter().fold(client.request(service), |request, &len| request.attach(blob(len))).call("")
}

/// A server that takes two blobs of `MAX_BYTES` together, and makes any that are asked for.
fn strict() -> ServerBuilder {
    let make = |request: Request, responder| {
        attach_all(responder, request.decode::<Vec<usize>>().unwrap().into_iter().map(blob));
    };
    let tight = limits(|limits| (limits.max_blobs, limits.max_blob_bytes) = (2, MAX_BYTES as u64));
    services().limits(tight).service("make", make)
}

fn blobs_arrive_intact_and_in_order_both_ways(link: LinkKind) {
    const LENGTHS: [usize; 5] = [4097, 0, 1, 10 << 20, 65_536];
    let small_messages = limits(|limits| limits.max_message = 1024);
    let server = serve(link, services().limits(small_messages));
    let client = server.client(|client, _| {
        let reply = send(&client, "manual", &LENGTHS).unwrap();
        let expected = LENGTHS.into_iter().rev().map(|len| pattern(0, len));
        assert!(reply.blobs().iter().map(|blob| blob.to_vec()).eq(expected));
        assert!(client.call("echo", "").unwrap().blobs().is_empty());
    });
    let (request, responder) = server.next_request();
    assert!(
        request.blobs().iter().map(|blob| blob.to_vec()).eq(LENGTHS.map(|len| pattern(0, len)))
    );
    attach_all(responder, request.blobs().iter().rev().cloned());
    client.join();
}

fn a_blob_outlives_its_session_and_is_freed_with_its_last_handle(link: LinkKind) {
    let server = serve(link, services());
    let baseline = descriptors();
    let client = server.client(|client, _| drop(send(&client, "manual", &[100_000]).unwrap()));
    let (request, responder) = server.next_request();
    let kept = request.blobs()[0].clone();
    drop(request);
    responder.body("");
    client.join();
    server.await_state("vacant");
    assert!(*kept == pattern(0, 100_000));
    assert_eq!(mappings("ringport-blob"), 1);
    drop(kept);
    await_eq(|| (mappings("ringport-blob"), descriptors()), (0, baseline));
}

fn a_request_with_too_many_or_too_large_blobs_is_refused(link: LinkKind) {
    let server = serve(link, strict());
    let client = server.client(|client, _| {
        assert_fails(send(&client, "echo", &[1, 1, 1]), Code::TooLarge, "max_blobs");
        assert_fails(send(&client, "echo", &[MAX_BYTES, 1]), Code::TooLarge, "max_blob_bytes");
        (0..5).for_each(|_| drop(send(&client, "echo", &[MAX_BYTES - 1, 1]).unwrap()));
    });
    client.join();
}

fn a_reply_with_too_many_or_too_large_blobs_becomes_an_error(link: LinkKind) {
    let server = serve(link, strict());
    let client = server.client(|client, _| {
        let make = |lengths: &[usize]| client.call("make", ringport_wire::codec::encode(lengths)?);
        assert_fails(make(&[1, 1, 1]), Code::TooLarge, "max_blobs");
        assert_fails(make(&[MAX_BYTES, 1]), Code::TooLarge, "max_blob_bytes");
        let kept = [(); 3].map(|()| make(&[MAX_BYTES - 1, 1]).unwrap());
        assert!(kept.iter().all(|reply| *reply.blobs()[0] == pattern(0, MAX_BYTES - 1)));
    });
    client.join();
}

fn blobs_that_a_service_keeps_count_against_the_session(link: LinkKind) {
    let server = serve(link, strict());
    let client = server.client(|client, parent| {
        send(&client, "manual", &[MAX_BYTES - 10]).unwrap();
        assert_fails(send(&client, "echo", &[11]), Code::Busy, "max_blob_bytes");
        send(&client, "echo", &[5, 5]).unwrap();
        send(&connect(client.address()), "echo", &[MAX_BYTES]).unwrap();
        parent.meet("refused");
        parent.meet("released");
        send(&client, "echo", &[MAX_BYTES]).unwrap();
        send(&client, "manual", &[100_000]).unwrap();
        assert_fails(send(&client, "echo", &[100_000; 2]), Code::Busy, "max_blobs");
    });
    let (request, responder) = server.next_request();
    responder.body("");
    client.meet("refused");
    drop(request);
    client.meet("released");
    let (_kept, responder) = server.next_request();
    responder.body("");
    client.join();
}

fn a_blob_is_not_copied(link: LinkKind) {
    /// The inode of the one blob that this process has mapped.
    fn inode() -> String {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
        let line = maps.lines().find(|line| line.contains("ringport-blob")).unwrap();
        line.split_whitespace().nth(4).unwrap().into()
    }
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let blob = blob(MAX_BYTES);
        parent.send(inode());
        client.request("manual").attach(blob).call("").unwrap();
    });
    let (request, responder) = server.next_request();
    assert!(resources::is_mapped_from("ringport-blob", &request.blobs()[0]));
    assert_eq!(inode(), client.receive::<String>());
    responder.body("");
    client.join();
}

fn a_reply_with_a_blob_joins_a_backlog_from_any_thread(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        let [large, with_blob] =
            ["large", "blob"].map(|body| client.submit("manual", body).unwrap());
        parent.meet("answered");
        assert_eq!(large.wait().unwrap().len(), 48 << 20);
        assert_eq!(&*with_blob.wait().unwrap().blobs()[0], b"blob");
    });
    let mut requests = [server.next_request(), server.next_request()];
    requests.sort_by_key(|(request, _)| request.body() == b"blob");
    let [(_, large), (_, with_blob)] = requests;
    large.body(vec![0; 48 << 20]);
    with_blob.attach(ringport::Blob::copy_from(b"blob").unwrap()).body("");
    client.meet("answered");
    client.join();
}
