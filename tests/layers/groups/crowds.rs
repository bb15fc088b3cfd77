//! Many members, and many names.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};
use std::thread;

use ringport::LinkKind;

use super::*;

on_every_backend!(steady_members_see_no_gap_while_others_come_and_go);
on_both_links!(
    a_stalled_consumer_costs_the_live_ones_nothing,
    a_broadcast_crosses_once_for_ten_thousand_members,
    waiting_uses_no_cpu,
);
on_shared_memory!(memory_shrinks_back_after_many_names, a_deep_queue_is_drained_in_order);

fn sockets(client: &Client, group: &str, count: usize) -> Vec<String> {
    let queues: Vec<_> = (0..count).map(|_| client.new_queue("socket!").unwrap()).collect();
    issue(client, queues.iter().map(|queue| client.group_add_async(group, queue)));
    queues
}

/// Starts the operations without waiting for each one's answer.
fn issue(client: &Client, operations: impl Iterator<Item = impl Future>) {
    for (count, operation) in operations.enumerate() {
        let _ = std::pin::pin!(operation).poll(&mut Context::from_waker(Waker::noop()));
        if count % 1000 == 0 {
            client.group_discard("nobody", "nothing").unwrap();
        }
    }
    client.group_discard("nobody", "nothing").unwrap();
}

fn steady_members_see_no_gap_while_others_come_and_go(backend: &mut Backend) {
    const COUNT: usize = 500;
    let (sender, is_over) = (backend.client(), AtomicBool::default());
    let steady = [(); 2].map(|()| {
        spawn(backend.address.clone(), |address, parent| {
            let client = join(&address).with_capacity(COUNT);
            let queues = &each_kind(&client)[1..];
            queues.iter().for_each(|queue| client.group_add("lobby", queue).unwrap());
            parent.meet("joined");
            for number in 0..COUNT {
                queues.iter().for_each(|it| assert_eq!(next(&client, it), number.to_string()));
            }
        })
    });
    steady.iter().for_each(|member| member.meet("joined"));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                let visitor = backend.client();
                visitor.group_discard("lobby", &sockets(&visitor, "lobby", 3)[0]).unwrap();
            }
        });
        await_that(|| members(&sender, "lobby") > 4);
        let sent =
            (0..COUNT).try_for_each(|it| sender.group_send("lobby", it.to_string()).map(drop));
        is_over.store(true, Relaxed);
        sent.unwrap();
    });
    steady.into_iter().for_each(Process::join);
}

fn a_stalled_consumer_costs_the_live_ones_nothing(link: LinkKind) {
    let (log, backend) = (Log::capture(), Backend::start(link, &[]));
    let consumers = spawn(backend.address.clone(), |address, parent| {
        let client = join(&address);
        let queues = sockets(&client, "lobby", 501);
        parent.send(&queues[0]);
        for number in 0..150 {
            queues[1..].iter().for_each(|it| assert_eq!(next(&client, it), number.to_string()));
            parent.meet("round");
        }
        parent.meet("counted");
    });
    let (sender, stalled) = (backend.client(), consumers.receive::<String>());
    for number in 0..150 {
        let tally = sender.group_send("lobby", number.to_string()).unwrap();
        assert_eq!((tally.queued, tally.dropped), if number < 100 { (501, 0) } else { (500, 1) });
        consumers.meet("round");
    }
    let listing = sender.list().unwrap();
    let queue = listing.queues.iter().find(|queue| queue.name == stalled).unwrap();
    assert_eq!(
        [queue.depth, queue.dropped, listing.groups[0].dropped, listing.dropped],
        [100, 50, 50, 50]
    );
    assert!((1..=3).contains(&log.text().matches("met full queues").count()));
    consumers.meet("counted");
    consumers.join();
}

fn a_broadcast_crosses_once_for_ten_thousand_members(link: LinkKind) {
    let broker = ringport::groups::Broker::new(Default::default()).unwrap();
    let server = serve(link, services().inline_service("groups", broker.handler()));
    let (client, body) = (join(server.address()), pattern(1, 1 << 20));
    let queues = sockets(&client, "lobby", 10_000);
    let before = server.stats().traffic.bytes_out;
    assert_eq!(client.group_send("lobby", &body).unwrap().queued, 10_000);
    let bodies: Vec<_> = queues.iter().map(|queue| client.receive(&[queue]).unwrap()).collect();
    assert!(bodies[0].body() == body && bodies.iter().all(|it| it.body().len() == body.len()));
    await_that(|| (1 << 20..2 << 20).contains(&(server.stats().traffic.bytes_out - before)));
}

fn a_deep_queue_is_drained_in_order(link: LinkKind) {
    let backend = Backend::start(link, &[]);
    let client = backend.client().with_capacity(usize::MAX).with_expiry(Duration::MAX);
    let queue = client.new_queue("socket!").unwrap();
    issue(&client, (0..100_000).map(|number| client.send_async(&queue, number.to_string())));
    (0..100_000).for_each(|number| assert_eq!(next(&client, &queue), number.to_string()));
}

/// `RINGPORT_NAMES` sets how many.
fn memory_shrinks_back_after_many_names(link: LinkKind) {
    let count = std::env::var("RINGPORT_NAMES").map_or(100_000, |count| count.parse().unwrap());
    let backend = Backend::start(link, &["--groups-memory", "4GiB"]);
    let client = &backend.client().with_expiry(Duration::MAX);
    let resident = || {
        let status = fs::read_to_string(format!("/proc/{}/status", backend.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
    };
    // The broker remembers the discard by which `issue` waits.
    issue(client, std::iter::empty::<std::future::Ready<()>>());
    let (counted, before) = (client.list().unwrap().memory, resident());
    let touch = |number: usize| async move {
        match number % 4 {
            0 => client.send_async(&format!("jobs{number}"), "x").await,
            1 => client.send_async(&format!("reply?{number}"), "x").await,
            2 => client.send_async(&format!("socket.{number}!a"), "x").await,
            _ => client.group_add_async(&format!("room{number}"), &format!("a{number}")).await,
        }
    };
    issue(client, (0..count).map(touch));
    let (most_counted, peak) = (client.list().unwrap().memory, resident() - before);
    eprintln!("{count} names count as {most_counted} bytes and take {peak}");
    assert!(peak > count as u64 * 200 && peak < most_counted * 3 / 2);
    client.flush().unwrap();
    assert_eq!(client.list().unwrap().memory, counted);
    await_that(|| resident() < before + peak / 20);
    eprintln!("{} bytes are left of that", resident().saturating_sub(before));
}

fn waiting_uses_no_cpu(link: LinkKind) {
    let backend = Backend::start(link, &[]);
    let waiter = spawn(backend.address.clone(), |address, parent| {
        let client = join(&address);
        let queues = each_kind(&client);
        queues.iter().for_each(|queue| client.group_add("lobby", queue).unwrap());
        client.send(&client.new_queue("stalled!").unwrap(), "").unwrap();
        parent.meet("joined");
        client.receive(&queues.each_ref().map(String::as_str)).unwrap();
    });
    waiter.meet("joined");
    let run_time = |pid| {
        let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        tasks.flat_map(|task| fs::read_to_string(task.path().join("schedstat"))).collect::<String>()
    };
    await_that(|| {
        let before = [backend.pid(), waiter.pid()].map(run_time);
        thread::sleep(BRIEFLY * 30);
        !before[0].is_empty() && before == [backend.pid(), waiter.pid()].map(run_time)
    });
    backend.client().group_send("lobby", "").unwrap();
    waiter.join();
}
