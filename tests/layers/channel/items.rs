//! Sending, receiving and closing.

use std::io::{self, BufRead, Read, Write};

use ringport::Error;
use ringport::channel::{Selector, State};

use super::*;

on_both_links!(
    either_side_opens_channels_that_outlive_their_parent,
    queued_items_come_before_an_error_which_comes_once,
    an_error_that_nobody_can_take_is_logged,
    a_functions_error_or_panic_closes_its_channel,
    a_send_after_a_pause_finds_the_channel_closed,
    bytes_and_values_pass_through_the_adapters,
    a_selector_takes_turns_across_sessions_and_ends_each_channel_once,
    futures_can_be_dropped_and_let_other_tasks_run,
    a_service_of_the_wrong_kind_is_named,
);

fn either_side_opens_channels_that_outlive_their_parent(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        let mine = first.open("from the client").unwrap();
        mine.send("early").unwrap();
        let theirs = next_channel(&next_channel(&first));
        assert!(first.receive().unwrap().is_none());
        assert_eq!(code(first.send("late")), Code::StreamClosed);
        assert_eq!(code(mine.try_receive()), Code::WouldBlock);
        assert_eq!(code(mine.receive_timeout(BRIEFLY)), Code::TimedOut);
        assert_eq!(code(mine.wait_closed_timeout(BRIEFLY)), Code::TimedOut);
        drop(client);
        theirs.send("").unwrap();
        assert_eq!(mine.receive().unwrap().unwrap(), "answer");
    });
    let first = server.accept();
    let item = first.receive().unwrap().unwrap();
    assert_eq!(item, "from the client");
    let (theirs, mine) = (item.into_channel().unwrap(), first.open("").unwrap().open("").unwrap());
    drop(first);
    assert_eq!(theirs.receive().unwrap().unwrap(), "early");
    assert_eq!(code(mine.receive().unwrap().unwrap().into_channel()), Code::Invalid);
    theirs.send("answer").unwrap();
    theirs.wait_closed().unwrap();
    client.join();
    server.await_state("vacant");
}

fn queued_items_come_before_an_error_which_comes_once(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        let [read, awaited, timed] = [(); 3].map(|()| next_channel(&first));
        await_eq(|| read.state(), State::Closed);
        assert_eq!(read.receive().unwrap().unwrap(), "item");
        assert_fails(read.receive(), Code::NotFound, "why");
        assert!(read.receive().unwrap().is_none() && read.wait_closed().is_ok());

        assert_fails(awaited.wait_closed(), Code::Denied, "why");
        assert_eq!(awaited.iter().map(Result::unwrap).collect::<Vec<_>>(), ["item"]);

        timed.receive().unwrap();
        assert_fails(timed.receive_timeout(PATIENCE), Code::Failed, "TIMED_OUT: why");
    });
    let first = server.accept();
    for code in [Code::NotFound, Code::Denied, Code::TimedOut] {
        let channel = first.open("").unwrap();
        channel.send("item").unwrap();
        channel.close_with(Error::new(code, "why"));
    }
    client.join();
}

fn an_error_that_nobody_can_take_is_logged(link: LinkKind) {
    let (log, server) = (Log::capture(), Rig::new(link));
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        first.open("").unwrap().close_with(Error::failed("taken"));
        first.open("").unwrap().close_with(Error::failed("ignored"));
        first.send("").unwrap();
        parent.meet("closed");
        first.close_with(Error::failed("crossed"));
    });
    let first = server.accept();
    assert_fails(next_channel(&first).receive(), Code::Failed, "taken");
    let ignored = next_channel(&first);
    first.receive().unwrap();
    assert!(!log.text().contains("nobody"));
    drop(ignored);
    assert_eq!(log.text().matches("nobody").count(), 1);
    log.expect("ignored");
    first.close();
    client.meet("closed");
    log.expect("crossed");
    client.join();
}

fn a_functions_error_or_panic_closes_its_channel(link: LinkKind) {
    let moody = channel::service(|request, channel| {
        channel.send("first")?;
        assert_ne!(request.body(), b"panic");
        Err(Error::failed("no more"))
    });
    let waiting = channel::service(|_, channel| channel.receive().map(drop));
    let server = serve(link, services().service("moody", moody).inline_service("inline", waiting));
    let client = server.client(|client, _| {
        for (body, expected) in [("", "first FAILED"), ("panic", "first UNKNOWN")] {
            let channel = Channel::connect(&client, "moody", body).unwrap();
            assert_eq!(transcript(events(&channel)), expected);
        }
        assert_eq!(code(dial(&client, "inline").receive()), Code::WouldDeadlock);
    });
    client.join();
}

fn a_send_after_a_pause_finds_the_channel_closed(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let channel = next_channel(&first);
        parent.meet("open");
        parent.meet("closed");
        let mut pause = client.submit("until_cancelled", "").unwrap();
        client.call("echo", "").unwrap();
        assert_eq!(code(pause.wait_timeout(BRIEFLY)), Code::TimedOut);
        assert_eq!(code(channel.send("")), Code::StreamClosed);
    });
    let first = server.accept();
    let channel = first.open("").unwrap();
    client.meet("open");
    channel.close();
    client.meet("closed");
    client.join();
}

fn bytes_and_values_pass_through_the_adapters(link: LinkKind) {
    let server = Rig::with(link, limits(|limits| limits.max_message = 1024));
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        io::copy(&mut &pattern(1, 1 << 20)[..], &mut first.open("").unwrap().writer()).unwrap();
        first.send_value(&(7u32, "seven")).unwrap();
        first.send("").unwrap();
        write!(first.writer(), "one\ntw").and_then(|()| writeln!(first.writer(), "o")).unwrap();
        first.close_with(Error::new(Code::Denied, "cut short"));
    });
    let (first, mut bytes) = (server.accept(), Vec::new());
    next_channel(&first).reader().read_to_end(&mut bytes).unwrap();
    assert!(bytes == pattern(1, 1 << 20));
    assert_eq!(first.receive_value().unwrap(), Some((7u32, "seven".to_owned())));
    let lines: Vec<_> = first.reader().lines().map(|line| line.map_err(|e| e.kind())).collect();
    assert_eq!(lines, [Ok("one".into()), Ok("two".into()), Err(io::ErrorKind::PermissionDenied)]);
    client.join();
}

fn a_selector_takes_turns_across_sessions_and_ends_each_channel_once(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.visitor(|address, _| {
        let channels = [(); 2].map(|()| dial(&connect(&address), "parrot"));
        let mut selector: Selector<_> = channels.iter().cloned().enumerate().collect();
        assert_eq!(code(selector.try_receive()), Code::WouldBlock);
        assert_eq!(code(selector.receive_timeout(BRIEFLY)), Code::TimedOut);
        channels[1].send("wake").unwrap();
        let (key, event) = runtime().block_on(selector.receive_async()).unwrap().unwrap();
        assert_eq!((key, &*transcript([event])), (1, "wake"));

        let before = resources::resident_bytes();
        for _ in 0..200_000 {
            let channel = selector.remove(&0).unwrap();
            selector.add(0, channel);
            assert_eq!(code(selector.try_receive()), Code::WouldBlock);
        }
        assert!(resources::resident_bytes() < before + (4 << 20), "wakers pile up");

        let channels = [(); 2].map(|()| dial(&connect(&address), "hand"));
        channels.iter().for_each(|channel| channel.wait_closed().unwrap());
        let mut selector: Selector<_> = channels.into_iter().enumerate().collect();
        let (keys, events): (Vec<_>, Vec<_>) =
            std::iter::from_fn(|| selector.receive().unwrap()).unzip();
        assert_eq!((keys, &*transcript(events)), (vec![0, 1, 0, 1, 0, 1], "a a b b end end"));
    });
    for channel in [server.accept(), server.accept()] {
        ["a", "b"].iter().for_each(|item| channel.send(item).unwrap());
    }
    client.join();
}

fn futures_can_be_dropped_and_let_other_tasks_run(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        runtime().block_on(async {
            let first = Channel::connect_async(&client, "hand", "").await.unwrap();
            let channel = first.open_async("").await.unwrap();
            let count = fill(&channel, b"kept");
            tokio::time::timeout(BRIEFLY, channel.send_async("dropped")).await.unwrap_err();
            tokio::time::timeout(BRIEFLY, channel.receive_async()).await.unwrap_err();
            parent.send(count);
            channel.send_async("last").await.unwrap();
            channel.wait_closed_async().await.unwrap();
            let other = tokio::spawn(async {});
            for _ in 0..1000 {
                channel.receive_async().await.unwrap().unwrap();
            }
            assert!(other.is_finished());
        });
    });
    let first = server.accept();
    let channel = next_channel(&first);
    runtime().block_on(async {
        for item in std::iter::repeat_n("kept", client.receive()).chain(["last"]) {
            assert_eq!(channel.receive_async().await.unwrap().unwrap(), item);
        }
    });
    (0..1000).for_each(|_| channel.send("").unwrap());
    channel.close();
    client.join();
}

fn a_service_of_the_wrong_kind_is_named(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        for service in ["echo", "endless"] {
            assert_fails(dial(&client, service).receive(), Code::Invalid, "not speak channels");
        }
        assert_eq!(code(Channel::connect(&client, "absent", "")), Code::UnknownService);
        assert_fails(client.call("parrot", ""), Code::Invalid, "a service for channels");
        let hello = [1, 1, 0, 0, 0, 0, 0, 0, 0];
        for (first, expected) in [(&b"text"[..], Code::Invalid), (&hello, Code::Protocol)] {
            let (mut upload, call) = client.request("parrot").duplex("").unwrap();
            let _ = upload.write(first).and_then(|()| upload.write("text"));
            assert_eq!(code(call.wait()), expected);
        }
        round_trip(&dial(&client, "parrot"), "the session goes on");
    });
    client.join();
}
