//! The protocol's bytes.

use std::collections::BTreeMap;
use std::time::Duration;

use ringport_wire::codec;

use crate::protocol::{Action, Answer, Hello, Life, Membership, Notice, Order, encode_item};
use crate::{GroupInfo, Listing, QueueInfo, Tally};

use ringport_golden as hex;

#[test]
fn items_are_the_golden_bytes() {
    let (queue, group, expiry) =
        (|| "q".to_owned(), || "g".to_owned(), Duration::from_secs(60).into());
    let (life, membership) = (Life { expiry, evicts: true }, || Membership {
        group: group(),
        queue: queue(),
        capacity: 100,
        expiry,
    });
    let (ask, answer) =
        (|action| Order::Ask { ticket: 7, action }, |answer| Notice::Answer { ticket: 7, answer });
    let orders = [
        ("send", ask(Action::Send { queue: queue(), capacity: 100, life }), "hi"),
        ("group-send", ask(Action::GroupSend { group: group(), life }), "hi"),
        ("group-add", ask(Action::GroupAdd { membership: membership(), restores: None }), ""),
        ("restore", ask(Action::GroupAdd { membership: membership(), restores: Some(9) }), ""),
        ("group-discard", ask(Action::GroupDiscard { group: group(), queue: queue() }), ""),
        ("flush", ask(Action::Flush), ""),
        ("list", ask(Action::List), ""),
        ("sync", ask(Action::Sync), ""),
        ("want", Order::Want { queues: vec![queue()] }, ""),
        ("unwant", Order::Unwant { queues: vec![queue()] }, ""),
        ("ack", Order::Ack { message: 5, queue: queue() }, ""),
        ("release", Order::Release { message: 5, queue: queue() }, ""),
        ("ack-all", Order::AckAll { message: 5, queues: vec!["P0!".into()] }, ""),
        ("reading", Order::Reading { queue: "P0!".into(), absorbs_bursts: true }, ""),
        ("not-reading", Order::NotReading { queue: "P0!".into() }, ""),
    ];
    let listing = Listing {
        queues: vec![QueueInfo { name: queue(), depth: 1, dropped: 2 }],
        groups: vec![GroupInfo { name: group(), members: 3, dropped: 4 }],
        is_partial: false,
        memory: 5,
        dropped: 6,
        expired: 7,
    };
    let notices = [
        ("welcome", Notice::Welcome { version: 1, epoch: 9 }, ""),
        ("done", answer(Answer::Done), ""),
        ("failed", answer(Answer::Failed { code: 3, message: "no".into() }), ""),
        ("tally", answer(Answer::Tally(Tally { queued: 2, dropped: 1 })), ""),
        ("listing", answer(Answer::Listing(listing)), ""),
        ("deliver", Notice::Deliver { message: 5, expiry, queues: vec![queue()] }, "hi"),
        ("joined", Notice::Joined(membership()), ""),
        ("left", Notice::Left { group: group(), queue: queue() }, ""),
        ("flushed", Notice::Flushed, ""),
        ("refused", Notice::Refused { queue: queue(), code: 3, message: "no".into() }, ""),
    ];
    let hello = Hello { version: 1, namespace: "asgi".into(), process: "P".into() };
    let mut items = BTreeMap::from([("hello", encode_item(&hello, &[]))]);
    items.extend(orders.map(|(name, order, body)| (name, encode_item(&order, body.as_bytes()))));
    items.extend(notices.map(|(name, notice, body)| (name, encode_item(&notice, body.as_bytes()))));
    assert_eq!(
        hex::examples(include_str!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../spec/golden/groups.hex"
        ))),
        items
    );
}

#[test]
fn damaged_orders_leave_the_broker_sound() {
    let golden = hex::examples(include_str!(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../spec/golden/groups.hex"
    )));
    let (mut rng, mut world) =
        (fastrand::Rng::with_seed(1), super::world::World::new(Default::default()));
    let sessions: Vec<_> = world.broker.sessions.keys().copied().collect();
    let mut handled = 0;
    for _ in 0..20_000 {
        let mut item = rng.choice(golden.values()).unwrap().clone();
        let place = rng.usize(..item.len());
        item[place] = rng.choice([0, 1, 2, b'!', b'?', 0xff]).unwrap();
        if let Ok((order, body)) = codec::decode_prefix(&item) {
            let session = *rng.choice(&sessions).unwrap();
            world.broker.handle_order(session, order, body, world.now, &mut Default::default());
            world.pass(Duration::from_millis(100));
            world.broker.audit();
            handled += 1;
        }
    }
    assert!(handled > 1000);
}
