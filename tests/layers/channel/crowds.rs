//! Many threads, tasks and channels on one session.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, thread};

use ringport::channel::Selector;

use super::*;

on_both_links!(
    every_kind_of_waiter_shares_a_session,
    every_kind_of_waiter_shares_a_narrow_session,
    threads_share_one_channel,
    a_close_wakes_the_threads_that_wait_on_it,
    nothing_is_left_of_100_000_channels,
    waiters_use_no_cpu,
);

const ITEMS: usize = 1500;

fn item(number: usize) -> Vec<u8> {
    pattern(number, number * 37 % 1000)
}

fn every_kind_of_waiter_shares_a_session(link: LinkKind) {
    Rig::new(link).client(crowd).join();
}

fn every_kind_of_waiter_shares_a_narrow_session(link: LinkKind) {
    let mut narrow = Limits::default();
    (narrow.stream_window, narrow.ring_size, narrow.max_message) = (4096, 4096, 1024);
    Rig::with(link, narrow).client(crowd).join();
}

/// They finish at different times, so each kind is sometimes left to read for itself.
fn crowd(client: Client, _: &Line) {
    type Consumer = fn(&Channel, &mut dyn FnMut(&[u8]));
    let consumers: [Consumer; 6] = [
        |channel, take| (0..ITEMS).for_each(|_| take(&channel.receive().unwrap().unwrap())),
        |channel, take| {
            let polls = std::iter::repeat_with(|| channel.receive_timeout(BRIEFLY / 400));
            polls.flatten().take(ITEMS).for_each(|item| take(&item.unwrap()));
        },
        |channel, take| {
            let runtime = runtime();
            let next = || runtime.block_on(channel.receive_async()).unwrap().unwrap();
            (0..ITEMS).for_each(|_| take(&next()));
        },
        |channel, take| {
            let mut selector = Selector::from_iter([((), channel.clone())]);
            take_events(std::iter::from_fn(|| Some(selector.receive().unwrap()?.1)), take);
        },
        |channel, take| take_events(events(channel).into_iter(), take),
        |channel, take| {
            let (sender, events) = mpsc::channel();
            channel.set_inline_callback(move |event| drop(sender.send(event))).unwrap();
            take_events(events.into_iter(), take);
        },
    ];
    let firsts = [(); 2].map(|()| dial(&client, "mirror"));
    thread::scope(|scope| {
        for (index, consume) in consumers.iter().cycle().take(12).enumerate() {
            let channel = firsts[index % 5 % 2].open("").unwrap();
            let (sender, runtime) = (channel.clone(), runtime());
            scope.spawn(move || {
                (0..ITEMS).map(item).for_each(|item| match index % 3 {
                    0 => runtime.block_on(sender.send_async(item)).unwrap(),
                    _ => sender.send(item).unwrap(),
                });
            });
            scope.spawn(move || {
                let mut expected = (0..ITEMS).map(item);
                consume(&channel, &mut |item| assert_eq!(item, expected.next().unwrap()));
                assert_eq!(expected.next(), None);
                channel.close();
            });
        }
        for first in &firsts {
            scope.spawn(|| (0..ITEMS).for_each(|n| round_trip(&first.open("").unwrap(), item(n))));
        }
        (0..ITEMS).for_each(|n| assert_eq!(client.call("echo", item(n)).unwrap(), item(n)));
    });
    assert_eq!(firsts.map(|first| first.open_channels()), [1, 1]);
}

fn take_events(events: impl Iterator<Item = Event>, take: &mut dyn FnMut(&[u8])) {
    events.take(ITEMS).for_each(|event| match event {
        Event::Item(item) => take(&item),
        Event::End(outcome) => panic!("an early end: {outcome:?}"),
    });
}

fn threads_share_one_channel(link: LinkKind) {
    fn exchange(channel: &Channel, line: &Line) {
        let receive = |_| channel.receive_value::<(usize, usize)>().unwrap().unwrap();
        let shares: Vec<Vec<_>> = thread::scope(|scope| {
            for sender in 0..6usize {
                let send = move |number| channel.send_value(&(sender, number)).unwrap();
                scope.spawn(move || (0..4 * ITEMS).for_each(send));
            }
            let receivers = [(); 6].map(|()| scope.spawn(|| (0..4 * ITEMS).map(receive).collect()));
            receivers.map(|receiver| receiver.join().unwrap()).into()
        });
        for (share, sender) in shares.iter().flat_map(|share| (0..6).map(move |n| (share, n))) {
            assert!(share.iter().filter(|(from, _)| *from == sender).is_sorted());
        }
        assert_eq!(BTreeSet::from_iter(shares.concat()).len(), 24 * ITEMS);
        line.meet("done");
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| exchange(&dial(&client, "hand"), parent));
    exchange(&server.accept(), &client);
    client.join();
}

fn a_close_wakes_the_threads_that_wait_on_it(link: LinkKind) {
    fn close_under_waiters(first: &Channel) {
        for round in 0..120 {
            let channel = first.open("").unwrap();
            channel.send(vec![0; 256 << 10]).unwrap();
            thread::scope(|scope| {
                // Each kind of waiter is sometimes alone, and so the one that reads the link.
                let kinds = round % 7 + 1;
                if kinds & 1 != 0 {
                    scope.spawn(|| assert!(channel.receive().unwrap().is_none()));
                }
                if kinds & 2 != 0 {
                    scope.spawn(|| assert_eq!(code(channel.send("")), Code::StreamClosed));
                }
                if kinds & 4 != 0 {
                    scope.spawn(|| channel.wait_closed().unwrap());
                }
                let _ = first.wait_closed_timeout(BRIEFLY * (round % 5) / 100);
                channel.close();
            });
        }
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        close_under_waiters(&first);
        parent.meet("the server's turn");
        first.wait_closed().unwrap();
    });
    let first = server.accept();
    client.meet("the server's turn");
    close_under_waiters(&first);
    drop(first);
    client.join();
}

fn nothing_is_left_of_100_000_channels(link: LinkKind) {
    /// Opens half of them, and ends them in every way. Any entry that stayed would hold 200 bytes.
    fn churn(first: &Channel, line: &Line) {
        let mut warm = 0;
        for batch in 0..100 {
            let mine: Vec<_> = (0..500).map(|_| first.open("").unwrap()).collect();
            for (index, channel) in mine.into_iter().enumerate() {
                let theirs = next_channel(first);
                let _ = channel.send("unread");
                (index & 1 != 0).then(|| channel.set_inline_callback(drop));
                (index & 2 != 0).then(|| theirs.set_inline_callback(drop));
                (index & 4 != 0).then(|| channel.close());
            }
            if batch == 10 {
                warm = resources::resident_bytes();
            }
        }
        await_eq(|| first.open_channels(), 1);
        assert!(resources::resident_bytes() < warm + (8 << 20));
        line.meet("done");
    }
    let server = Rig::new(link);
    let baseline = Baseline::take();
    let client = server.visitor(|address, parent| {
        let baseline = Baseline::take();
        let client = connect(&address);
        churn(&dial(&client, "hand"), parent);
        parent.meet("the session is idle");
        drop(client);
        baseline.await_return();
    });
    churn(&server.accept(), &client);
    server.await_state("idle");
    client.meet("the session is idle");
    client.join();
    server.await_state("vacant");
    baseline.await_return();
}

/// Nanoseconds that the other threads of this process have run.
fn others_run_time() -> u64 {
    let me = fs::canonicalize("/proc/thread-self").unwrap();
    let tasks = fs::read_dir("/proc/self/task").unwrap().flatten();
    let others = tasks.filter(|task| Some(&*task.file_name()) != me.file_name());
    let stats = others.filter_map(|task| fs::read_to_string(task.path().join("schedstat")).ok());
    stats.map(|line| line.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

fn waiters_use_no_cpu(link: LinkKind) {
    fn idle(channels: [Channel; 5], line: &Line) {
        let ([read, full, awaited, selected, called], has_ended) =
            (&channels, AtomicBool::default());
        let _events = events(called);
        thread::scope(|scope| {
            scope.spawn(|| has_ended.store(read.receive().is_ok(), Relaxed));
            scope.spawn(|| while full.send([0; 1000]).is_ok() {});
            scope.spawn(|| runtime().block_on(awaited.receive_async()));
            scope.spawn(|| Selector::from_iter([((), selected.clone())]).receive());
            await_that(|| {
                let before = others_run_time();
                thread::sleep(BRIEFLY * 15);
                before > 0 && others_run_time() == before
            });
            assert!(!has_ended.load(Relaxed));
            line.meet("still");
            channels.iter().for_each(Channel::close);
        });
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        idle([(); 5].map(|()| first.open("").unwrap()), parent);
    });
    let first = server.accept();
    idle([(); 5].map(|()| next_channel(&first)), &client);
    client.join();
}
