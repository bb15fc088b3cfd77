//! What a client has yet to send on its link.

use std::collections::VecDeque;

use ringport_common::sync::{Waiters, Wakeups};

use crate::limits::MAX_NAME;
use crate::protocol::{self, Order};

#[derive(Debug)]
pub(super) struct Link {
    /// Tells this link from the client's earlier ones, whose send loops may still be running.
    pub(super) number: u64,
    pub(super) max_item: usize,
    pub(super) outbox: VecDeque<Vec<u8>>,
    /// Bytes in the outbox.
    pub(super) unsent: usize,
    /// The link's send loop, while it waits for the outbox.
    pub(super) send_loop: Waiters,
}

impl Link {
    /// Sends an order of the mailbox's, in parts if it has more names than fit in an item.
    pub(super) fn forward(&mut self, order: &Order, wakeups: &mut Wakeups) {
        let (queues, remake): (_, fn(_) -> _) = match order {
            Order::Want { queues } => (queues, |queues| Order::Want { queues }),
            Order::Unwant { queues } => (queues, |queues| Order::Unwant { queues }),
            _ => return self.send(order, &[], wakeups),
        };
        for part in queues.chunks((self.max_item / (MAX_NAME + 16)).max(1)) {
            self.send(&remake(part.to_vec()), &[], wakeups);
        }
    }

    pub(super) fn send(&mut self, order: &Order, body: &[u8], wakeups: &mut Wakeups) {
        let item = protocol::encode_item(order, body);
        self.unsent += item.len();
        self.outbox.push_back(item);
        wakeups.take(&mut self.send_loop);
    }
}
