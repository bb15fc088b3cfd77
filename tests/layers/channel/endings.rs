//! Exits, shutdowns, deaths and forks.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{process, thread};

use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use ringport::Shutdown;
use ringport::channel::{Selector, State};

use super::*;

on_both_links!(
    a_child_that_closes_and_exits_at_once_loses_nothing,
    a_child_loses_nothing_when_the_server_closed_the_last_channel,
    a_close_waits_only_so_long_for_a_stopped_server,
    a_channel_is_closed_once_a_send_has_failed_although_its_end_has_not_arrived,
    a_clients_graceful_shutdown_ends_its_channels_after_their_items,
    a_servers_graceful_shutdown_lets_producers_finish,
    a_forceful_shutdown_from_either_side_wakes_every_waiter,
    a_clients_death_wakes_every_waiter_and_frees_everything,
    a_servers_death_wakes_every_waiter_and_frees_everything,
    a_forked_child_gets_errors_and_its_parent_is_untouched,
);

fn a_child_that_closes_and_exits_at_once_loses_nothing(link: LinkKind) {
    let server = Rig::new(link);
    for count in [0, 1, 200, 3000] {
        let client = spawn((server.address().to_owned(), count), |(address, count), _| {
            let channel = dial(&connect(&address), "hand");
            (0..count).for_each(|seed| channel.send(pattern(seed, 1000)).unwrap());
            channel.close();
            process::exit(0);
        });
        let items = server.accept().iter().map(|item| item.unwrap().into_body());
        assert!(items.eq((0..count).map(|seed| pattern(seed, 1000))));
        assert!(client.wait().success());
    }
}

fn a_child_loses_nothing_when_the_server_closed_the_last_channel(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let results = first.open("").unwrap();
        parent.meet("opened");
        results.send(pattern(0, 16 << 20)).unwrap();
        drop(results);
        parent.send("sent");
        first.wait_closed().unwrap();
    });
    let first = server.accept();
    let results = next_channel(&first);
    client.meet("opened");
    client.receive::<String>();
    first.close();
    client.join();
    assert!(results.receive().unwrap().unwrap() == pattern(0, 16 << 20));
    assert!(results.receive().unwrap().is_none());
}

fn a_close_waits_only_so_long_for_a_stopped_server(link: LinkKind) {
    let (server, address) = serve_elsewhere(link);
    let client = connect(&address);
    let first = dial(&client, "mirror");
    let channels: Vec<_> = (0..200).map(|_| first.open("").unwrap()).collect();
    server.signal(Signal::SIGSTOP);
    waitpid(Pid::from_raw(server.pid() as i32), Some(WaitPidFlag::WUNTRACED)).unwrap();
    channels.iter().chain([&first]).for_each(Channel::close);
    // A wait for each of these would outlast the watchdog.
    drop(channels);
    server.signal(Signal::SIGCONT);
    client.shutdown_timeout(Shutdown::Graceful, PATIENCE).unwrap();
    server.kill();
}

fn serve_elsewhere(link: LinkKind) -> (Process, String) {
    let server = spawn(link == LinkKind::Tcp, |is_tcp, parent| {
        let server = Rig::new(if is_tcp { LinkKind::Tcp } else { LinkKind::SharedMemory });
        parent.send(server.address());
        parent.stay();
    });
    let address = server.receive();
    (server, address)
}

fn a_clients_graceful_shutdown_ends_its_channels_after_their_items(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let (parrot, mirror) = (dial(&client, "parrot"), dial(&client, "mirror"));
        let channels = [parrot, mirror.open("").unwrap(), mirror];
        for channel in &channels {
            ["a", "b"].iter().for_each(|item| channel.send(item).unwrap());
        }
        client.shutdown_timeout(Shutdown::Graceful, PATIENCE).unwrap();
        for channel in &channels {
            assert_eq!(transcript(events(channel)), "a b SESSION_CLOSED");
        }
        assert_eq!(code(Channel::connect(&client, "parrot", "")), Code::SessionClosed);
    });
    client.join();
    server.await_state("vacant");
}

fn a_servers_graceful_shutdown_lets_producers_finish(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let (parrot, feed) = (dial(&client, "parrot"), events(&dial(&client, "hand")));
        round_trip(&parrot, "");
        parent.meet("connected");
        assert_eq!(transcript(feed), "goodbye end");
        assert_eq!(code(parrot.receive()), Code::SessionClosed);
    });
    let feed = server.accept();
    feed.wait_closed().unwrap();
    client.meet("connected");
    assert!(!feed.is_stopping());
    server.start_shutdown(Shutdown::Graceful);
    await_that(|| feed.is_stopping());
    feed.send("goodbye").unwrap();
    feed.close();
    server.wait_timeout(PATIENCE).unwrap();
    client.join();
}

/// Has a waiter of each kind on channels that the peer holds and ignores. Then runs `end`, after
/// which each must fail, and go on failing.
fn wait_through(first: &Channel, end: impl FnOnce()) {
    let [read, full, closing, awaited, selected, called] =
        [(); 6].map(|()| first.open("").unwrap());
    let fails = |outcome: Result<()>| assert_eq!(code(outcome), Code::ConnectionLost);
    let events = events(&called);
    full.send(vec![0; 256 << 10]).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| fails(read.receive().map(drop)));
        scope.spawn(|| fails(full.send("")));
        scope.spawn(|| fails(closing.wait_closed()));
        scope.spawn(|| fails(runtime().block_on(awaited.receive_async()).map(drop)));
        scope.spawn(|| {
            let (_, event) = Selector::from_iter([((), selected)]).receive().unwrap().unwrap();
            assert_eq!(transcript([event]), "CONNECTION_LOST");
        });
        assert_eq!(code(read.receive_timeout(BRIEFLY)), Code::TimedOut);
        end();
    });
    assert_eq!(transcript(events), "CONNECTION_LOST");
    fails(read.receive().map(drop));
    fails(first.open("").map(drop));
    assert_eq!((first.state(), first.open_channels()), (State::Closed, 0));
}

fn a_forceful_shutdown_from_either_side_wakes_every_waiter(link: LinkKind) {
    for is_by_server in [false, true] {
        let server = Rig::new(link);
        let input = (server.address().to_owned(), is_by_server);
        let client = spawn(input, |(address, is_by_server), parent| {
            let client = connect(&address);
            wait_through(&dial(&client, "hand"), || {
                parent.meet("waiting");
                (!is_by_server).then(|| client.shutdown(Shutdown::Forceful).unwrap());
            });
        });
        wait_through(&server.accept(), || {
            client.meet("waiting");
            is_by_server.then(|| server.start_shutdown(Shutdown::Forceful));
        });
        client.join();
        server.await_state("vacant");
    }
}

fn a_clients_death_wakes_every_waiter_and_frees_everything(link: LinkKind) {
    let server = Rig::new(link);
    let baseline = Baseline::take();
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let _events = events(&first.open("").unwrap());
        first.send("arrived").unwrap();
        client.call("echo", "").unwrap();
        parent.send("sent");
        parent.stay();
    });
    let first = server.accept();
    let feed = next_channel(&first);
    client.receive::<String>();
    wait_through(&first, || client.kill());
    assert_eq!(transcript(events(&first)), "arrived CONNECTION_LOST");
    assert!(feed.receive().unwrap().is_none());
    assert_eq!(code(feed.send("")), Code::ConnectionLost);
    drop((first, feed));
    server.await_state("vacant");
    baseline.await_return();
}

fn a_servers_death_wakes_every_waiter_and_frees_everything(link: LinkKind) {
    let baseline = Baseline::take();
    let (server, address) = serve_elsewhere(link);
    let [first, polled, written] = [(); 3].map(|()| dial(&connect(&address), "hand"));
    wait_through(&first, || server.kill());
    await_eq(|| code(polled.try_receive()), Code::ConnectionLost);
    await_eq(|| written.send("").map_err(|error| error.code()), Err(Code::ConnectionLost));
    drop((first, polled, written));
    baseline.await_return();
}

#[allow(unsafe_code, reason = "forking is what is being tested")]
fn a_forked_child_gets_errors_and_its_parent_is_untouched(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let first = dial(&client, "mirror");
        let mut selector = Selector::from_iter([((), first.open("").unwrap())]);
        assert_eq!(code(selector.receive_timeout(BRIEFLY)), Code::TimedOut);
        // SAFETY: the C library makes its allocator safe to use in the child.
        let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else {
            let outcome = catch_unwind(AssertUnwindSafe(move || {
                assert_eq!(code(first.send("from the child")), Code::Forked);
                assert_eq!(code(first.receive()), Code::Forked);
                assert_eq!(code(first.set_callback(drop)), Code::Forked);
                assert_eq!(code(runtime().block_on(first.wait_closed_async())), Code::Forked);
                assert_eq!(transcript([selector.receive().unwrap().unwrap().1]), "FORKED");
                first.close();
                round_trip(&dial(&connect(client.address()), "mirror"), "afresh");
            }));
            process::exit(outcome.is_err().into());
        };
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
        round_trip(&first, "from the parent");
        assert_eq!(first.open_channels(), 2);
    });
    client.join();
}

/// Otherwise the send's error would be taken for news to the peer, and end up in the log.
fn a_channel_is_closed_once_a_send_has_failed_although_its_end_has_not_arrived(link: LinkKind) {
    let (sender, _unanswered) = mpsc::channel();
    let deaf = move |_, responder| sender.send(responder).unwrap();
    let server = serve(link, services().service("deaf", deaf));
    let channel = dial(&connect(server.address()), "deaf");
    await_that(|| channel.try_send("").is_err_and(|error| error.code() == Code::StreamClosed));
    assert_eq!(channel.state(), State::Closed);
}
