//! Brokers and clients that die or shut down.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

use nix::sys::signal::Signal;
use ringport::{LinkKind, channel, groups};

use super::*;

on_every_backend!(a_killed_process_loses_only_its_specific_memberships);
on_both_links!(
    consumers_and_memberships_outlive_the_broker,
    a_send_that_was_under_way_fails_and_is_not_repeated,
    serve_shuts_down_gracefully_with_clients_attached,
);
on_shared_memory!(
    a_receive_after_an_outage_connects_again,
    a_broker_that_ends_every_session_is_tried_less_and_less_often,
    serve_exits_once_it_has_been_without_a_session
);

fn a_killed_process_loses_only_its_specific_memberships(backend: &mut Backend) {
    let client = backend.client();
    let own = client.new_queue("socket!").unwrap();
    client.group_add("room0", &own).unwrap();
    let victim = spawn(backend.address.clone(), |address, parent| {
        let client = join(&address);
        for number in 0..300 {
            let queue = client.new_queue("socket!").unwrap();
            client.group_add(&format!("room{}", number % 3), &queue).unwrap();
        }
        client.group_add("room0", "jobs").unwrap();
        parent.meet("joined");
        parent.stay();
    });
    victim.meet("joined");
    client.group_send("room0", "before").unwrap();
    victim.kill();
    await_eq(|| ["room0", "room1", "room2"].map(|group| members(&client, group)), [2, 0, 0]);
    client.group_send("room0", "after").unwrap();
    for queue in [&own, "jobs"] {
        assert_eq!([next(&client, queue), next(&client, queue)], ["before", "after"]);
    }
}

fn consumers_and_memberships_outlive_the_broker(link: LinkKind) {
    let (log, mut backend) = (Log::capture(), Backend::start(link, &[]));
    let client = backend.client();
    client.group_add("lobby", "flushed").unwrap();
    client.flush().unwrap();
    client.group_add("lobby", "discarded").unwrap();
    backend.client().group_discard("lobby", "discarded").unwrap();
    let consumers = each_kind(&client).map(|queue| {
        let client = client.clone();
        client.group_add("lobby", &queue).unwrap();
        thread::spawn(move || [(); 3].map(|()| next(&client, &queue)))
    });
    for round in ["1", "2", "3"] {
        backend.restart();
        log.expect("found the broker again");
        await_eq(|| members(&client, "lobby"), 3);
        assert_eq!(client.group_send("lobby", round).unwrap().queued, 3);
        await_that(|| client.list().unwrap().queues.iter().all(|queue| queue.depth == 0));
    }
    consumers.into_iter().for_each(|it| assert_eq!(it.join().unwrap(), ["1", "2", "3"]));
}

fn a_send_that_was_under_way_fails_and_is_not_repeated(link: LinkKind) {
    let mut backend = Backend::start(link, &[]);
    let (client, runtime) = (
        backend.client(),
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap(),
    );
    backend.signal(Signal::SIGSTOP);
    let stopped = nix::sys::wait::WaitPidFlag::WUNTRACED;
    nix::sys::wait::waitpid(nix::unistd::Pid::from_raw(backend.pid() as i32), Some(stopped))
        .unwrap();
    runtime.block_on(async {
        let mut send = std::pin::pin!(client.send_async("jobs", "unsure"));
        assert!(tokio::time::timeout(BRIEFLY, &mut send).await.is_err());
        backend.restart();
        assert_eq!(code(send.await), Code::ConnectionLost);
    });
    assert_empty(&client, "jobs");
}

fn a_receive_after_an_outage_connects_again(link: LinkKind) {
    let (address, has_tried) = (fresh_address(link), Arc::new(AtomicBool::default()));
    let note = Arc::clone(&has_tried);
    let builder = options().on_unreachable(move || {
        note.store(true, Relaxed);
        Ok(())
    });
    let client = builder.connect_lazily(&address).unwrap();
    let queue = client.new_queue("socket!").unwrap();
    await_that(|| client.receive_timeout(&[&queue], BRIEFLY).is_err() && has_tried.load(Relaxed));
    // With nothing waiting, the client stops trying.
    await_that(|| {
        has_tried.store(false, Relaxed);
        thread::sleep(BRIEFLY * 30);
        !has_tried.load(Relaxed)
    });
    let backend = Backend::at(&address, Vec::new());
    backend.client().send(&queue, "found").unwrap();
    assert_eq!(next(&client, &queue), "found");
}

fn a_broker_that_ends_every_session_is_tried_less_and_less_often(link: LinkKind) {
    let (sender, visits) = mpsc::channel();
    let fickle = channel::service(move |_, channel| {
        let _ = sender.send(Instant::now());
        let (welcome, version, epoch) = (0u32, 1u16, 0u64);
        channel.send_value(&(welcome, version, epoch))
    });
    let host = serve(link, services().service(groups::SERVICE, fickle));
    let client = join(host.address());
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(code(client.receive(&["jobs"])), Code::SessionClosed));
        let [first, .., last] = [(); 5].map(|()| visits.recv_timeout(PATIENCE).unwrap());
        client.close();
        assert!(last - first >= Duration::from_millis(10 + 20 + 40 + 80));
    });
}

fn serve_shuts_down_gracefully_with_clients_attached(link: LinkKind) {
    let mut backend = Backend::start(link, &["--drain-timeout", "1h"]);
    let (idle, waiting) = (backend.client(), backend.client());
    idle.group_add("lobby", "jobs").unwrap();
    let consumer = thread::spawn(move || next(&waiting, "chores"));
    await_eq(|| idle.list().unwrap().queues.len(), 2);
    backend.signal(Signal::SIGTERM);
    assert!(backend.wait().success());
    backend.restart();
    await_eq(|| members(&idle, "lobby"), 1);
    idle.send("chores", "back").unwrap();
    assert_eq!(consumer.join().unwrap(), "back");
}

fn serve_exits_once_it_has_been_without_a_session(link: LinkKind) {
    let mut backend = Backend::start(link, &["--exit-when-idle", "1s"]);
    let client = backend.client();
    assert_eq!(code(client.receive_timeout(&["jobs"], Duration::from_secs(2))), Code::TimedOut);
    backend.client().send("jobs", "").unwrap();
    drop(client);
    assert!(backend.wait().success());
    assert!(!std::fs::exists(&backend.address).unwrap());
}
