//! Each limit of `docs/limits.md`, and what happens past it.

use std::sync::{Arc, RwLock};

use ringport::Error;
use ringport::channel::State;

use super::*;

on_both_links!(
    an_unread_channel_takes_one_window_and_holds_up_no_other,
    items_and_errors_fit_the_servers_max_message,
    a_close_waits_its_turn_in_a_full_stream,
);
on_shared_memory!(
    each_side_can_have_131_072_channels_open,
    a_session_holds_256_mib_of_items,
    callbacks_beyond_256_wait_for_a_thread,
    unclaimed_errors_do_not_flood_the_log,
);

fn an_unread_channel_takes_one_window_and_holds_up_no_other(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        // Together they are five times the window of the stream that they share.
        for channel in [(); 20].map(|()| first.open("").unwrap()) {
            (0..256).for_each(|_| channel.send([0; 1024 - 128]).unwrap());
            assert_eq!(code(channel.try_send("")), Code::WouldBlock);
            assert_eq!(code(channel.try_open("")), Code::WouldBlock);
            assert_eq!(code(channel.send_timeout("", BRIEFLY / 10)), Code::TimedOut);
            assert_eq!(code(channel.open_timeout("", BRIEFLY / 10)), Code::TimedOut);
        }
        (0..3).for_each(|seed| round_trip(&first, pattern(seed, 3 << 20)));
    });
    let first = server.accept();
    let unread = [(); 20].map(|()| next_channel(&first));
    mirror(first).unwrap();
    client.join();
    assert_eq!(unread.map(|channel| channel.iter().flatten().count()), [256; 20]);
}

fn items_and_errors_fit_the_servers_max_message(link: LinkKind) {
    for (max_message, kept) in [(1024, 1006), (1 << 20, 16 << 10)] {
        let server = Rig::with(link, limits(|limits| limits.max_message = max_message));
        let client = server.client(|client, _| {
            let first = dial(&client, "hand");
            assert_eq!(first.max_item(), client.max_message() - 17);
            assert_fails(first.open(vec![0; first.max_item() + 1]), Code::TooLarge, "max_message");
            first.open(vec![0; first.max_item()]).unwrap();
            first.close_with(Error::failed("é".repeat(50_000)));
        });
        let first = server.accept();
        assert_eq!(first.receive().unwrap().unwrap().len(), first.max_item());
        assert_eq!(first.receive().unwrap_err().message(), "é".repeat(kept / 2));
        client.join();
    }
}

fn a_close_waits_its_turn_in_a_full_stream(link: LinkKind) {
    let server = Rig::with(link, limits(|limits| limits.stream_window = 4096));
    let client = server.client(|client, parent| {
        let first = dial(&client, "hand");
        let count: usize = parent.receive();
        assert_eq!(transcript(events(&first)), "x ".repeat(count) + "FAILED");
    });
    let first = server.accept();
    let count = fill(&first, b"x");
    assert_eq!(code(first.try_open("")), Code::WouldBlock);
    assert!(count < 32 && first.open_channels() == 1);
    first.close_with(Error::failed("after the items"));
    drop(first);
    client.send(count);
    client.join();
}

fn each_side_can_have_131_072_channels_open(link: LinkKind) {
    fn exhaust(first: &Channel, line: &Line) {
        let mut mine = Vec::new();
        let mut theirs = Vec::new();
        for _ in 0..128 {
            mine.extend((0..1024).map(|_| first.open("").unwrap()));
            theirs.extend((0..1024).map(|_| next_channel(first)));
        }
        assert_fails(first.open(""), Code::Busy, "131072 channels are open");
        line.meet("full");
        mine.pop();
        first.open("").unwrap();
        line.meet("done");
    }
    let server = Rig::new(link);
    let client = server.client(|client, parent| exhaust(&dial(&client, "hand"), parent));
    exhaust(&server.accept(), &client);
    client.join();
}

fn a_session_holds_256_mib_of_items(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, parent| {
        let (parrot, large) = (dial(&client, "parrot"), vec![0; 8 << 20]);
        let (bystander, first) = (dial(&client, "parrot"), dial(&client, "hand"));
        parent.meet("accepted");
        (0..32).for_each(|_| first.open("").unwrap().send(&large).unwrap());
        parent.meet("sent");
        parent.meet("held");
        parrot.send("one too many").unwrap();
        assert_fails(parrot.receive(), Code::Busy, "items that nobody has taken");
        parent.meet("refused");
        parent.meet("freed");
        round_trip(&bystander, "there is room again");
    });
    let first = server.accept();
    client.meet("accepted");
    let unread = [(); 32].map(|()| next_channel(&first));
    client.meet("sent");
    await_eq(|| unread[31].state(), State::Closed);
    client.meet("held");
    client.meet("refused");
    drop(unread);
    client.meet("freed");
    client.join();
}

fn callbacks_beyond_256_wait_for_a_thread(link: LinkKind) {
    let server = Rig::new(link);
    let client = server.client(|client, _| {
        let (first, gate) = (dial(&client, "mirror"), Arc::new(RwLock::new(())));
        let (shut, (sender, entries)) = (gate.write().unwrap(), mpsc::channel());
        for _ in 0..300 {
            let (channel, gate, sender) = (first.open("").unwrap(), gate.clone(), sender.clone());
            channel.set_callback(move |_| _ = (sender.send(()), gate.read())).unwrap();
            channel.close();
        }
        assert_eq!(entries.iter().take(256).count(), 256);
        assert!(entries.recv_timeout(BRIEFLY).is_err());
        assert_eq!(resources::threads("ringport-events"), 256);
        drop((shut, sender));
        assert_eq!(entries.iter().count(), 44);
    });
    client.join();
}

fn unclaimed_errors_do_not_flood_the_log(link: LinkKind) {
    let (log, server) = (Log::capture(), Rig::new(link));
    let client = server.client(|client, _| {
        let first = dial(&client, "hand");
        (0..1000).for_each(|_| first.open("").unwrap().close_with(Error::failed("unheard")));
    });
    let first = server.accept();
    first.wait_closed().unwrap();
    assert_eq!(first.iter().count(), 1000);
    assert_eq!(log.text().matches("unheard").count(), 32 + [64, 128, 256, 512].len());
    client.join();
}
