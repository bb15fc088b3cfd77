//! A broker, its clients, and links on which items wait until they are moved.

use std::collections::VecDeque;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use ringport_common::sync::Wakeups;
use ringport_wire::{Error, codec};

use crate::Limits;
use crate::broker::machine::{Machine, SessionId};
use crate::client::simulated::SimulatedClient;
use crate::protocol::{Action, Hello, Membership, VERSION};

/// The smallest that a server can have, so that long lists of names are split.
const MAX_ITEM: usize = 1007;
pub(super) const CLIENTS: usize = 3;

pub(super) struct World {
    pub(super) now: Instant,
    pub(super) broker: Machine,
    pub(super) clients: [SimulatedClient; CLIENTS],
    links: [Option<Link>; CLIENTS],
}

struct Link {
    session: SessionId,
    notices: VecDeque<Vec<u8>>,
}

impl World {
    pub(super) fn new(limits: Limits) -> Self {
        let (clients, links) = Default::default();
        let mut world =
            Self { now: Instant::now(), broker: Machine::new(limits, 1), clients, links };
        (0..CLIENTS).for_each(|client| world.connect(client));
        world
    }

    /// The client's process is `P` and its number.
    pub(super) fn connect(&mut self, client: usize) {
        if self.links[client].is_none() {
            let hello =
                Hello { version: VERSION, namespace: "n".into(), process: format!("P{client}") };
            let session = self.broker.open(hello, MAX_ITEM, self.now, &mut Wakeups::default());
            self.links[client] = Some(Link { session: session.unwrap(), notices: VecDeque::new() });
            assert!(self.write_notice(client) && self.read_notice(client));
        }
    }

    /// The broker may not notice before the client is back.
    pub(super) fn cut(&mut self, client: usize, is_noticed: bool) {
        self.clients[client].lose_link();
        if let Some(link) = self.links[client].take().filter(|_| is_noticed) {
            self.broker.close(link.session, Err(Error::lost("simulated")), &mut Wakeups::default());
        }
    }

    pub(super) fn restart(&mut self) {
        (0..CLIENTS).for_each(|client| self.cut(client, false));
        self.broker = Machine::new(self.broker.limits.clone(), self.broker.epoch + 1);
    }

    pub(super) fn pass(&mut self, time: Duration) {
        self.now += time;
        self.broker.expire(self.now, &mut Wakeups::default());
        self.clients.iter_mut().for_each(|client| client.sweep(self.now));
    }

    pub(super) fn move_order(&mut self, client: usize) -> bool {
        let Some(Link { session, .. }) = self.links[client] else { return false };
        let Poll::Ready(item) = self.clients[client].next_item() else { return false };
        let wakeups = &mut Wakeups::default();
        match item.unwrap() {
            Some(item) => {
                assert!(item.len() <= MAX_ITEM);
                let (order, body) = codec::decode_prefix(&item).unwrap();
                self.broker.handle_order(session, order, body, self.now, wakeups);
            }
            None => {
                self.broker.close(session, Ok(()), wakeups);
                self.cut(client, false);
            }
        }
        true
    }

    pub(super) fn write_notice(&mut self, client: usize) -> bool {
        let Some(link) = &mut self.links[client] else { return false };
        let Poll::Ready(item) = self.broker.next_item(link.session, self.now, Waker::noop()) else {
            return false;
        };
        link.notices.extend(item.unwrap().inspect(|item| assert!(item.len() <= MAX_ITEM)));
        true
    }

    pub(super) fn read_notice(&mut self, client: usize) -> bool {
        let item = self.links[client].as_mut().and_then(|link| link.notices.pop_front());
        item.map(|item| self.clients[client].handle_notice(&item, MAX_ITEM, self.now)).is_some()
    }

    /// Moves items until none is left.
    pub(super) fn settle(&mut self) {
        let is_quiet = (0..100_000).any(|_| {
            !(0..CLIENTS)
                .any(|it| self.move_order(it) | self.write_notice(it) | self.read_notice(it))
        });
        assert!(is_quiet, "the talk never ends");
    }
}

#[test]
fn a_membership_returns_although_the_first_link_to_the_new_broker_is_lost() {
    let mut world = World::new(Limits::default());
    let expiry = Duration::from_secs(1).into();
    let membership =
        Membership { group: "lobby".into(), queue: "jobs".into(), capacity: 1, expiry };
    world.clients[0].ask(&Action::GroupAdd { membership, restores: None }, &[], world.now);
    world.settle();
    world.restart();
    world.connect(0);
    world.cut(0, true);
    world.connect(0);
    world.settle();
    assert_eq!(world.broker.groups.len(), 1);
}
