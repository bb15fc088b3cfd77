//! Receivers that are cancelled, forgotten or fail, on every backend.

use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;

use super::*;

on_every_backend!(
    a_receive_that_is_cancelled_at_any_instant_loses_nothing,
    a_forgotten_receiver_consumes_nothing,
    threads_that_do_not_wait_find_every_message,
    a_message_that_is_not_accepted_stays_first_in_its_queue,
    a_client_that_closes_leaves_what_it_has_not_received,
    a_receive_from_many_queues_of_large_messages_loses_none,
);

fn a_receive_that_is_cancelled_at_any_instant_loses_nothing(backend: &mut Backend) {
    const COUNT: u32 = 1000;
    let (receiver, mut rng) = (backend.client(), fastrand::Rng::with_seed(1));
    for queue in each_kind(&receiver) {
        let sender = spawn((backend.address.clone(), queue.clone()), |(address, queue), parent| {
            let client = join(&address).with_capacity(COUNT as usize);
            parent.meet("ready");
            (0..COUNT).for_each(|number| client.send(&queue, number.to_string()).unwrap());
        });
        assert_eq!(code(receiver.receive_timeout(&[&queue], Duration::ZERO)), Code::TimedOut);
        sender.meet("ready");
        for number in 0..COUNT {
            // PollProgress grows with each cancel, so a slow machine gets there too.
            let attempt = |count: u64| {
                let timeout = Duration::from_micros(rng.u64(..=count * count * 10));
                receiver.receive_timeout(&[&queue], timeout).ok()
            };
            assert_eq!(text(&(0..200).find_map(attempt).unwrap()), number.to_string());
        }
        sender.join();
        assert_empty(&receiver, &queue);
    }
}

fn a_forgotten_receiver_consumes_nothing(backend: &mut Backend) {
    let (client, other) = (backend.client(), backend.client());
    let [jobs, _, socket] = each_kind(&client);
    let names = [&*jobs, &*socket];
    let mut forgotten = pin!(client.receive_async(&names));
    assert!(forgotten.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    names.iter().for_each(|queue| client.send(queue, "mine").unwrap());
    assert_eq!([next(&other, &jobs), next(&client, &socket)], ["mine"; 2]);
}

fn threads_that_do_not_wait_find_every_message(backend: &mut Backend) {
    let client = backend.client().with_capacity(400);
    (0..400).for_each(|_| client.send("jobs", "").unwrap());
    let take = || (0..100).for_each(|_| drop(client.try_receive(&["jobs"]).unwrap()));
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(take))));
    assert_empty(&client, "jobs");
}

fn a_message_that_is_not_accepted_stays_first_in_its_queue(backend: &mut Backend) {
    let client = backend.client();
    for queue in each_kind(&client) {
        ["1", "2"].into_iter().for_each(|body| client.send(&queue, body).unwrap());
        let offer = |verdict: Result<(), ()>| {
            let accept = |message: &Message| {
                assert_eq!(text(message), "1");
                verdict
            };
            assert_eq!(client.receive_with(&[&queue], PATIENCE, accept).unwrap(), verdict);
        };
        [Err(()), Err(()), Ok(())].into_iter().for_each(offer);
        assert_eq!(next(&client, &queue), "2");
    }
}

fn a_client_that_closes_leaves_what_it_has_not_received(backend: &mut Backend) {
    let client = backend.client();
    for queue in ["jobs", "socket.P!1"] {
        (0..5).for_each(|number| client.send(queue, number.to_string()).unwrap());
        for number in 0..5 {
            let input = (backend.address.clone(), queue.to_owned(), number.to_string());
            spawn(input, |(address, queue, body), _| {
                assert_eq!(next(&join(&address), &queue), body)
            })
            .join();
        }
        assert_empty(&client, queue);
    }
}

/// The client is sent the first of each at once, which is more than it may leave unread of notices.
fn a_receive_from_many_queues_of_large_messages_loses_none(backend: &mut Backend) {
    let (client, body) = (backend.client(), vec![7; 15 << 20]);
    let queues = ["a", "b", "c", "d", "e", "f", "g"];
    queues.iter().for_each(|queue| client.send(queue, &body).unwrap());
    assert!(client.receive_timeout(&queues, PATIENCE).unwrap().body() == body);
    await_eq(|| client.list().unwrap().queues.iter().map(|queue| queue.depth).sum::<u64>(), 6);
}
