//! RabbitMQ in an alarm or without one of its nodes, and a client that stops.

use std::thread;

use super::*;

on_rabbitmq!(
    receivers_clear_the_backlog_in_a_memory_alarm,
    the_loss_of_one_node_stops_nobody_on_the_other,
    a_message_that_a_stopped_client_holds_goes_at_its_expiry,
);

fn receivers_clear_the_backlog_in_a_memory_alarm() {
    let node = Node::private();
    let here = machine(&node.url(), &[]);
    let client = here.client();
    (0..6).for_each(|number| client.send("jobs", number.to_string()).unwrap());
    node.list(&["set_vm_memory_high_watermark", "0"], "");
    await_eq(|| client.send("other", "").map_err(|error| error.code()), Err(Code::Full));
    assert_fails(client.group_send("lobby", ""), Code::Full, "memory or disk alarm");

    assert_eq!(next(&client, "jobs"), "0");
    assert_eq!(text(&client.try_receive(&["jobs"]).unwrap()), "1");
    assert_eq!(client.receive_with(&["jobs"], PATIENCE, |_| Err::<(), _>(())), Ok(Err(())));
    let started_meanwhile = machine(&node.url(), &[]);
    for (receiver, expected) in
        [(&client, "3"), (&here.client(), "4"), (&started_meanwhile.client(), "5")]
    {
        assert_eq!(next(receiver, "jobs"), expected);
    }

    node.list(&["set_vm_memory_high_watermark", "0.9"], "");
    assert_eq!(next(&client, "jobs"), "2");
    await_eq(|| client.send("jobs", "again"), Ok(()));
}

fn the_loss_of_one_node_stops_nobody_on_the_other() {
    let (healthy, linger) = (Node::private(), ["--groups-linger", "3s"]);
    let mut doomed = healthy.add_peer();
    // A queue is on the node through which it is first used.
    let far = machine(&doomed.url(), &linger);
    far.client().group_add("lobby", "far").unwrap();
    let [here, there] = machines(&healthy, &linger);
    let (sender, receiver) = (here.client(), there.client());
    let queues = each_kind(&receiver);
    queues.iter().for_each(|queue| receiver.group_add("lobby", queue).unwrap());
    assert_eq!(members(&sender, "lobby"), 4);
    thread::scope(|scope| {
        let waiting = scope.spawn(|| receiver.receive(&["far"]));
        doomed.kill();
        drop(far);
        await_that(|| sender.send("far", "").is_err_and(|it| it.code() == Code::Unreachable));
        assert_fails(sender.send("far", ""), Code::Unreachable, "is down or inaccessible");

        // This outlasts the linger, so the other memberships have been renewed when it ends.
        sender.with_group_expiry(Duration::from_secs(4)).group_add("clock", "hand").unwrap();
        await_eq(|| members(&receiver, "clock"), 0);
        let started_meanwhile = machine(&healthy.url(), &linger);
        started_meanwhile.client().send("jobs", "new").unwrap();
        assert_eq!(next(&receiver, "jobs"), "new");
        assert_eq!(sender.group_send("lobby", "still").unwrap().dropped, 1);
        queues.iter().for_each(|queue| assert_eq!(next(&receiver, queue), "still"));

        doomed.start_again();
        await_eq(|| sender.send("far", "back"), Ok(()));
        // Some of the sends that met the node's end may have arrived.
        let first = waiting.join().unwrap().unwrap();
        let mut all = [text(&first).into()]
            .into_iter()
            .chain(std::iter::repeat_with(|| next(&receiver, "far")));
        assert_eq!(all.find(|text| !text.is_empty()).unwrap(), "back");
    });
}

fn a_message_that_a_stopped_client_holds_goes_at_its_expiry() {
    let node = Node::shared();
    let here = machine(&node.url(), &[]);
    let stopped = spawn(here.address.clone(), |address, _| drop(join(&address).receive(&["jobs"])));
    let column = |name| node.list(&["list_queues", "name", name], &format!("{}.queue", prefix()));
    await_that(|| column("consumers").iter().any(|row| row.ends_with("\t1")));
    stopped.pause();
    let sender = here.client();
    sender.with_expiry(Duration::from_secs(1)).send("jobs", "held").unwrap();
    await_that(|| column("consumers")[0].ends_with("\t0"));
    await_that(|| column("messages_unacknowledged")[0].ends_with("\t0"));
}
