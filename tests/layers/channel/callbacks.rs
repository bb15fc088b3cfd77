//! Callbacks, and the states that only they bring about.

use std::sync::{Arc, Barrier};

use nix::sys::signal::{SigSet, Signal};
use ringport::Error;
use ringport::channel::{Selector, State};

use super::*;

on_both_links!(
    a_callback_outlives_its_handle_and_leaves_the_peer_sendonly,
    two_callbacks_alone_are_both_told_and_freed,
    a_slow_callback_stalls_only_its_own_channel,
    a_callback_that_panics_closes_its_channel,
    an_inline_callback_can_send_and_cannot_wait,
    an_inline_callback_cannot_wait_on_a_selector,
    a_call_from_an_inline_callback_on_its_own_session_does_not_hang,
    a_callback_can_drop_the_last_of_its_session,
    wait_closed_returns_after_the_callback_has_had_the_end,
);

fn wait_closed_returns_after_the_callback_has_had_the_end(link: LinkKind) {
    let server = Rig::new(link);
    let near = dial(&connect(server.address()), "hand");
    let ((open, gate), (sender, seen), own) =
        (mpsc::channel::<()>(), mpsc::channel(), near.clone());
    let callback = move |event| {
        gate.recv().unwrap();
        own.wait_closed().unwrap();
        sender.send(matches!(event, Event::End(_))).unwrap();
    };
    near.set_callback(callback).unwrap();
    let far = server.accept();
    far.send("item").unwrap();
    far.close();
    for _ in 0..2 {
        assert_eq!(code(near.wait_closed_timeout(BRIEFLY)), Code::TimedOut);
        open.send(()).unwrap();
    }
    near.wait_closed().unwrap();
    assert_eq!(Vec::from_iter(seen.try_iter()), [false, true]);
}

fn a_callback_outlives_its_handle_and_leaves_the_peer_sendonly(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let channel = dial(&client, "hand");
        channel.send("last").unwrap();
        let events = events(&channel);
        assert_fails(channel.receive(), Code::Invalid, "has a callback");
        assert_fails(channel.set_callback(drop), Code::Invalid, "has a callback");
        drop((channel, client));
        assert_eq!(transcript(events), "before after FAILED");
    });
    let channel = server.accept();
    channel.send("before").unwrap();
    channel.wait_closed().unwrap();
    assert_eq!(channel.state(), State::SendOnly);
    assert_eq!(transcript(events(&channel)), "last end");
    channel.send("after").unwrap();
    channel.close_with(Error::failed("enough"));
    client.join();
}

fn two_callbacks_alone_are_both_told_and_freed(link: LinkKind) {
    fn let_go(first: &Channel, channels: Vec<Channel>, line: &Line) {
        let transcripts: Vec<_> = channels.iter().map(events).collect();
        channels.iter().for_each(|channel| channel.send("bye").unwrap());
        line.meet("ready");
        drop(channels);
        transcripts.into_iter().for_each(|events| assert_eq!(transcript(events), "bye end"));
        await_eq(|| first.open_channels(), 1);
        line.meet("freed");
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let_go(&first, (0..500).map(|_| first.open("").unwrap()).collect(), parent);
    });
    let first = server.accept();
    let_go(&first, (0..500).map(|_| next_channel(&first)).collect(), &client);
    client.join();
}

fn a_slow_callback_stalls_only_its_own_channel(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let (gate, (sender, events)) = (Arc::new(Barrier::new(2)), mpsc::channel());
        let mut once = Some(Arc::clone(&gate));
        let slow = move |event| {
            if let Some(gate) = once.take() {
                gate.wait();
            }
            assert!(!SigSet::thread_get_mask().unwrap().contains(Signal::SIGTERM));
            sender.send(event).unwrap();
        };
        first.open("").unwrap().set_callback(slow).unwrap();
        let count: usize = parent.receive();
        (0..100).for_each(|seed| round_trip(&first, pattern(seed, 50_000)));
        gate.wait();
        assert_eq!(events.iter().count(), count + 2);
    });
    let first = server.accept();
    let slow = next_channel(&first);
    client.send(fill(&slow, &[0; 1000]));
    mirror(first).unwrap();
    slow.send("there is room again").unwrap();
    drop(slow);
    client.join();
}

fn a_callback_that_panics_closes_its_channel(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        for channel in [(); 2].map(|()| next_channel(&first)) {
            channel.send("").unwrap();
            assert_fails(channel.receive(), Code::Unknown, "callback panicked");
        }
        round_trip(&first, "unharmed");
    });
    let first = server.accept();
    let [pooled, inline] = [(); 2].map(|()| first.open("").unwrap());
    pooled.set_callback(|_| panic!("on purpose")).unwrap();
    inline.set_inline_callback(|_| panic!("on purpose")).unwrap();
    mirror(first).unwrap();
    client.join();
}

fn an_inline_callback_can_send_and_cannot_wait(link: LinkKind) {
    fn count_up(first: &Channel, channel: Channel) {
        let (other, replies) = (first.clone(), channel.clone());
        let reply = move |event| {
            let Event::Item(item) = event else { return };
            assert_eq!(code(other.receive()), Code::WouldDeadlock);
            match item.decode::<u32>().unwrap() {
                5000 => replies.close(),
                number => replies.send_value(&(number + 1)).unwrap(),
            }
        };
        channel.set_inline_callback(reply).unwrap();
        channel.wait_closed().unwrap();
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let channel = first.open("").unwrap();
        channel.send_value(&0u32).unwrap();
        count_up(&first, channel);
        parent.meet("counted");
    });
    let first = server.accept();
    count_up(&first, next_channel(&first));
    client.meet("counted");
    client.join();
}

fn an_inline_callback_cannot_wait_on_a_selector(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let [silent, closed] = [(); 2].map(|()| dial(&client, "parrot"));
        let (mut selector, (sender, outcomes)) =
            (Selector::from_iter([("silent", silent)]), mpsc::channel());
        let select = move |_| {
            let timed = code(selector.receive_timeout(PATIENCE));
            sender.send((timed, code(selector.receive()), selector.len())).unwrap();
        };
        closed.close();
        closed.set_inline_callback(select).unwrap();
        assert_eq!(outcomes.recv(), Ok((Code::WouldDeadlock, Code::WouldDeadlock, 1)));
    });
    client.join();
}

fn a_call_from_an_inline_callback_on_its_own_session_does_not_hang(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let ([channel, other], (sender, outcomes)) =
            ([(); 2].map(|()| dial(&client, "parrot")), mpsc::channel());
        // With more to wait for, the thread keeps the link while it runs the callback.
        other.set_inline_callback(drop).unwrap();
        channel.set_inline_callback(move |_| _ = sender.send(client.sessions().err())).unwrap();
        // It is refused whenever the callback's thread is the one that reads the link.
        let is_refused = |_: &_| {
            channel.send("hello").unwrap();
            outcomes.recv().unwrap().is_some_and(|error| error.code() == Code::WouldDeadlock)
        };
        assert!((0..10_000).find(is_refused).is_some());
    });
    client.join();
}

fn a_callback_can_drop_the_last_of_its_session(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.visitor(|address, parent| {
        let (_log, baseline) = (Log::capture(), Baseline::take());
        let channel = dial(&connect(&address), "hand");
        channel.set_inline_callback(drop).unwrap();
        drop(channel);
        parent.meet("only the callback is left");
        baseline.await_return();
    });
    let channel = server.accept();
    client.meet("only the callback is left");
    channel.close();
    client.join();
}
