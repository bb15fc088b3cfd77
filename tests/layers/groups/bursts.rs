//! Consumers that keep receiving, beside those that have stalled or ended.

use ringport::LinkKind;

use super::*;

on_every_backend!(a_consumer_that_keeps_receiving_gets_all_of_a_burst);
on_shared_memory!(
    a_consumer_that_has_stalled_or_ended_has_its_plain_capacity,
    hoarders_leave_room_for_a_consumer_that_keeps_up,
);

fn absorbing(backend: &Backend) -> Client {
    options().absorb_bursts(true).connect(&backend.address).unwrap()
}

/// A new queue, whose consumer is in its handler as far as the broker knows.
fn consumed_queue(client: &Client) -> String {
    let queue = client.new_queue("socket!").unwrap();
    client.send(&queue, "").and_then(|()| client.receive(&[&queue])).unwrap();
    client.list().unwrap();
    queue
}

fn a_consumer_that_keeps_receiving_gets_all_of_a_burst(backend: &mut Backend) {
    let (sender, receiver) = (backend.client(), absorbing(backend));
    let [queue, short] = [(); 2].map(|()| consumed_queue(&receiver));
    let unread = receiver.new_queue("socket!").unwrap();
    for (member, capacity) in [(&queue, 100), (&short, 99), (&unread, 100)] {
        receiver.with_capacity(capacity).group_add("job", member).unwrap();
    }
    let mut received = Vec::new();
    for number in 0..300 {
        sender.group_send("job", number.to_string()).unwrap();
        if number % 10 == 0 {
            received.push(next(&receiver, &queue));
        }
    }
    sender.send(&queue, "300").unwrap();
    assert_eq!([&short, &unread].map(|queue| depth(&receiver, queue)), [99, 100]);
    received.extend((received.len()..=300).map(|_| next(&receiver, &queue)));
    assert!(received.into_iter().eq((0..=300).map(|number| number.to_string())));
}

fn a_consumer_that_has_stalled_or_ended_has_its_plain_capacity(link: LinkKind) {
    let backend = Backend::start(link, &[]);
    let (client, exact) = (absorbing(&backend), backend.client());
    let [stalled, ended] = [(); 2].map(|()| consumed_queue(&client));
    assert_eq!(code(client.receive_timeout(&[&ended], BRIEFLY)), Code::TimedOut);
    for queue in [ended, consumed_queue(&exact)] {
        assert_eq!((0..200).take_while(|_| client.send(&queue, "").is_ok()).count(), 100);
    }
    (0..101).for_each(|_| client.send(&stalled, "").unwrap());
    await_eq(|| client.send(&stalled, "").map_err(|error| error.code()), Err(Code::Full));
    client.receive(&[&stalled]).and_then(|_| client.send(&stalled, "")).unwrap();
}

fn hoarders_leave_room_for_a_consumer_that_keeps_up(link: LinkKind) {
    // The first fills the memory of the process, and the second that of the broker.
    for flags in [["--groups-process-memory", "100000"], ["--groups-memory", "200000"]] {
        let backend = Backend::start(link, &flags);
        let client = backend.client();
        let live = consumed_queue(&client);
        client.group_add("all", &live).unwrap();
        for number in 0..30 {
            let dead = client.new_queue("socket!").unwrap();
            client
                .group_add("all", &dead)
                .and(client.group_add(&number.to_string(), &dead))
                .unwrap();
        }
        (0..3000).for_each(|it| drop(client.group_send(&(it % 30).to_string(), [0; 1000])));
        for _ in 0..300 {
            client.group_send("all", [b'a'; 1000]).unwrap();
            assert_eq!(client.try_receive(&[&live]).unwrap().len(), 1000);
        }
    }
}
