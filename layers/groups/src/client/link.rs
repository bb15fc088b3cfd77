//! What a client has yet to send on its link.

use std::collections::VecDeque;

use ringport_common::sync::{Waiters, Wakeups};

use crate::limits::MAX_NAME;
use crate::name::stem_of;
use crate::protocol::{self, MessageId, Order};

/// Acknowledgements that are gathered at most, so that the broker can work on those while more are made.
const MAX_GATHERED: usize = 256;

#[derive(Debug)]
pub(super) struct Link {
    /// Tells this link from the client's earlier ones, whose send loops may still be running.
    pub(super) number: u64,
    /// The version of the protocol that is in force.
    version: u16,
    pub(super) max_item: usize,
    /// A broadcast, and the queues in which it has been received and not yet acknowledged.
    gathered: (MessageId, Vec<String>),
    pub(super) outbox: VecDeque<Vec<u8>>,
    /// Bytes in the outbox.
    pub(super) unsent: usize,
    /// The link's send loop, while it waits for the outbox.
    pub(super) send_loop: Waiters,
}

impl Link {
    pub(super) fn new(number: u64, version: u16, max_item: usize) -> Self {
        let (gathered, outbox, unsent, send_loop) = Default::default();
        Self { number, version, max_item, gathered, outbox, unsent, send_loop }
    }

    /// Sends an order of the mailbox's, in parts if it has more names than fit in an item. An `Ack` may
    /// be kept until [`Link::send_gathered`] or the next order of another kind.
    pub(super) fn forward(&mut self, order: Order, wakeups: &mut Wakeups) {
        let most_names = (self.max_item / (MAX_NAME + 16)).max(1);
        let (queues, remake): (_, fn(_) -> _) = match order {
            Order::Want { queues } => (queues, |queues| Order::Want { queues }),
            Order::Unwant { queues } => (queues, |queues| Order::Unwant { queues }),
            Order::Reading { .. } | Order::NotReading { .. } if self.version < 2 => return,
            Order::Ack { message, queue } if self.version >= 2 && stem_of(&queue).is_some() => {
                if self.gathered.0 != message
                    || self.gathered.1.len() >= most_names.min(MAX_GATHERED)
                {
                    self.send_gathered(wakeups);
                }
                self.gathered.0 = message;
                return self.gathered.1.push(queue);
            }
            order => return self.send(&order, &[], wakeups),
        };
        for part in queues.chunks(most_names) {
            self.send(&remake(part.to_vec()), &[], wakeups);
        }
    }

    pub(super) fn send_gathered(&mut self, wakeups: &mut Wakeups) {
        if !self.gathered.1.is_empty() {
            let (message, queues) = std::mem::take(&mut self.gathered);
            self.send(&Order::AckAll { message, queues }, &[], wakeups);
        }
    }

    pub(super) fn send(&mut self, order: &Order, body: &[u8], wakeups: &mut Wakeups) {
        self.send_gathered(wakeups);
        let item = protocol::encode_item(order, body);
        self.unsent += item.len();
        self.outbox.push_back(item);
        wakeups.take(&mut self.send_loop);
    }
}
