//! Orders of events that are set out by hand, because chance does not show what they do.

use std::sync::{Arc, Mutex};
use std::task::Waker;

use ringport_client::Client;
use ringport_common::sync::lock;
use ringport_wire::handshake::Hello;
use ringport_wire::limits::CONGESTED;
use ringport_wire::link::WaitFor;
use ringport_wire::{Code, clock};

use super::INLINE;
use super::link::{CLIENT, Link};
use super::pair::is_ready;
use crate::Server;
use crate::harness::{Harness, Next};

#[test]
fn the_event_loop_hears_of_room_that_a_look_at_another_call_made() {
    let unanswered = Arc::new(Mutex::new(Vec::new()));
    let stash = Arc::clone(&unanswered);
    let builder = Server::builder().no_auth(true);
    let builder = builder.inline_service(INLINE, move |_, responder| lock(&stash).push(responder));
    let mut server = Harness::new(builder).unwrap();
    let (link, [near, far]) = Link::rings(server.parts.context.terms.ring_size);
    let (mut stepper, welcome) =
        server.admit(Hello::default(), link.kind, near, Waker::noop().clone()).unwrap();
    let client = Client::over(link.kind, far, link.sockets[CLIENT].clone(), welcome).unwrap();
    let has_event = || is_ready(client.event_fd().unwrap(), WaitFor::Readable);

    assert!(has_event());
    let mut large = client.request(INLINE).try_submit(vec![0; 2 * CONGESTED]).unwrap();
    client.process_events().unwrap();
    assert_eq!(client.request(INLINE).try_submit([]).unwrap_err().code(), Code::WouldBlock);
    assert!(!has_event());

    let has_arrived = (0..1000).any(|_| {
        while stepper.step(clock::now()) == Next::Now {}
        assert_eq!(large.try_wait().unwrap_err().code(), Code::WouldBlock);
        !lock(&unanswered).is_empty()
    });
    assert!(has_arrived && has_event());
    assert!(client.request(INLINE).try_submit([]).is_ok());
    lock(&unanswered).drain(..).for_each(|responder| responder.body([]));
}
