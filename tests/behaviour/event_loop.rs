//! A client that waits in `poll` and nowhere else.

use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use ringport::{Client, Code, LinkKind, Result};

use crate::support::*;

on_both_links!(
    poll_alone_drives_calls_of_any_size,
    poll_alone_drives_streams_both_ways,
    the_descriptor_is_readable_only_when_there_is_news,
    the_descriptor_reports_what_another_thread_has_read,
    the_descriptor_reports_the_servers_death,
);

fn is_readable(client: &Client, timeout: Duration) -> bool {
    let mut watched = [PollFd::new(client.event_fd().unwrap(), PollFlags::POLLIN)];
    poll(&mut watched, PollTimeout::try_from(timeout).unwrap()).unwrap() == 1
}

/// Turns the loop until `attempt` stops giving `WOULD_BLOCK`.
fn drive<T>(client: &Client, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt() {
            Err(error) if error.code() == Code::WouldBlock => {}
            outcome => return outcome,
        }
        assert!(is_readable(client, PATIENCE), "the loop was not woken");
        client.process_events()?;
    }
}

/// Turns the loop until it has nothing to do, which must take only a few turns.
fn settle(client: &Client) {
    let turns = (0..10).take_while(|_| is_readable(client, BRIEFLY));
    assert!(turns.map(|_| client.process_events().unwrap()).count() < 10, "the loop spins");
}

fn poll_alone_drives_calls_of_any_size(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        settle(&client);
        for len in (0..2000).chain([100_000, 20 << 20]) {
            let body = pattern(0, len);
            let submit = |service| drive(&client, || client.request(service).try_submit(&body));
            for mut call in ["echo", "pooled_echo"].map(|service| submit(service).unwrap()) {
                assert_eq!(drive(&client, || call.try_wait()).unwrap(), body);
            }
        }
        settle(&client);
        assert_eq!(resources::threads("ringport-client"), 0);
    });
    client.join();
}

fn poll_alone_drives_streams_both_ways(link: LinkKind) {
    fn expected() -> impl Iterator<Item = Vec<u8>> {
        (0..1000).map(|number| pattern(number, number * 20))
    }
    let server = serve(link, services());
    let client = server.client(|client, _| {
        settle(&client);
        let (mut upload, mut call) = client.request("manual").try_duplex("").unwrap();
        expected().for_each(|record| drive(&client, || upload.try_write(&record)).unwrap());
        upload.finish();
        for record in expected().map(Some).chain([None]) {
            let next = || call.try_next_record().map(|got| got == record.as_deref());
            assert!(drive(&client, next).unwrap());
        }
        assert_eq!(drive(&client, || call.try_wait()).unwrap(), "end");
        assert_eq!(resources::threads("ringport-client"), 0);
    });
    let (mut request, responder) = server.next_request();
    let (mut upload, stream) = (request.take_upload().unwrap(), responder.open());
    expected().for_each(|record| assert!(upload.next_record().unwrap() == Some(&record)));
    assert_eq!(upload.next_record().unwrap(), None);
    expected().for_each(|record| stream.write(record).unwrap());
    stream.answer(Ok("end"));
    client.join();
}

fn the_descriptor_is_readable_only_when_there_is_news(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, parent| {
        settle(&client);
        let mut call = client.request("manual").try_submit("").unwrap();
        assert!(!is_readable(&client, BRIEFLY));
        parent.meet("answer");
        assert!(is_readable(&client, PATIENCE));
        client.process_events().unwrap();
        assert_eq!(call.try_wait().unwrap(), "news");
        assert!(!is_readable(&client, BRIEFLY));
    });
    let responder = server.next_responder();
    client.meet("answer");
    responder.body("news");
    client.join();
}

fn the_descriptor_reports_what_another_thread_has_read(link: LinkKind) {
    let server = serve(link, services());
    let client = server.client(|client, _| {
        settle(&client);
        let blocked = client.submit("until_cancelled", "").unwrap();
        let canceller = blocked.canceller();
        let reader = thread::spawn(|| blocked.wait());
        for body in (0..1000).map(|number| pattern(number, 8)) {
            let mut call = client.request("pooled_echo").try_submit(&body).unwrap();
            assert_eq!(drive(&client, || call.try_wait()).unwrap(), body);
        }
        canceller.cancel();
        assert_eq!(code(reader.join().unwrap()), Code::Cancelled);
        let mut call = client.request("pooled_echo").try_submit("alone again").unwrap();
        assert_eq!(drive(&client, || call.try_wait()).unwrap(), "alone again");
    });
    client.join();
}

fn the_descriptor_reports_the_servers_death(link: LinkKind) {
    let (server, address) = crate::restarts::start(&fresh_address(link));
    let client = connect(&address);
    let mut call = client.submit("until_cancelled", "").unwrap();
    settle(&client);
    server.kill();
    let turn = |_| {
        assert!(is_readable(&client, PATIENCE));
        client.process_events()
    };
    // On shared memory, the first turn only reads the socket's end.
    assert_eq!(code((0..2).try_for_each(turn)), Code::ConnectionLost);
    assert_eq!(code(call.try_wait()), Code::ConnectionLost);
}
