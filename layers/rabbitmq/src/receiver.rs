//! One session's receiving from regular queues: a get, and then a consumer if that finds nothing.
//!
//! RabbitMQ sends again whatever a lost connection had not settled, which may have been received.
//! So a redelivered message is dropped, and one that a client gives back is not requeued but
//! published anew, with the priority that puts it at the front.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_core::Stream;
use lapin::message::Delivery;
use lapin::{Channel, Consumer};
use ringport_groups::backend::{MessageId, RelayedMessage, SessionId};
use ringport_wire::Code;

use super::Bridge;
use super::connection::{
    AmqpError, AmqpResult, ack, consume, ignore_missing, next, retry_if_missing, with_timeout,
};
use super::envelope::{self, Envelope, expiring};

/// The least time that a client is given to take a message. RabbitMQ has not expired the message,
/// so a difference between two machines' clocks must not.
const MIN_TIME_LEFT: Duration = Duration::from_millis(250);

pub(super) struct RegularReceiver {
    bridge: Arc<Bridge>,
    session: SessionId,
    namespace: String,
    channel: Option<Channel>,
    /// The consumer of each queue from which the session wants a message.
    wants: BTreeMap<String, Consumer>,
    /// The message that the session holds of each queue. A queue is never in both maps.
    holds: BTreeMap<String, HeldMessage>,
}

/// A message that RabbitMQ has delivered, and that has not been acknowledged.
struct HeldMessage {
    delivery: Delivery,
    envelope: Envelope,
    body: Arc<Vec<u8>>,
}

impl RegularReceiver {
    pub(super) fn new(bridge: Arc<Bridge>, session: SessionId, namespace: String) -> Self {
        let (channel, wants, holds) = Default::default();
        Self { bridge, session, namespace, channel, wants, holds }
    }

    pub(super) async fn want(&mut self, queues: Vec<String>) -> AmqpResult {
        let mut found = Vec::new();
        for queue in queues {
            let is_known = self.wants.contains_key(&queue) || self.holds.contains_key(&queue);
            if is_known || found.iter().any(|(other, _)| *other == queue) {
                continue;
            }
            match with_timeout(self.take_or_consume(&queue)).await {
                Err(AmqpError::Other(error))
                    if matches!(error.code(), Code::Full | Code::Invalid) =>
                {
                    self.bridge.refuse(self.session, &queue, &error);
                }
                taken => found.extend(taken?.map(|taken| (queue, taken))),
            }
        }
        // The oldest message is sent first, so that no name of a receive is starved.
        found.sort_by_key(|(_, taken)| taken.envelope.sent_at);
        for (queue, taken) in found {
            with_timeout(self.deliver(queue, taken)).await?;
        }
        Ok(())
    }

    pub(super) async fn unwant(&mut self, queue: &str) -> AmqpResult {
        if let Some(delivery) = self.cancel(queue).await?
            && let Some(taken) = decode_or_drop(delivery).await?
        {
            self.give_back(queue, taken).await?;
        }
        Ok(())
    }

    pub(super) async fn settle(
        &mut self,
        id: MessageId,
        queue: &str,
        is_received: bool,
    ) -> AmqpResult {
        let is_held = self.holds.get(queue).is_some_and(|held| held.envelope.id() == id);
        match is_held.then(|| self.holds.remove(queue)).flatten() {
            Some(taken) if is_received => ack(&taken.delivery).await,
            Some(taken) => self.give_back(queue, taken).await,
            None => Ok(()),
        }
    }

    /// Waits until a consumer has something, or has been cancelled by RabbitMQ.
    pub(super) async fn next_delivery(&mut self) -> (String, Option<lapin::Result<Delivery>>) {
        poll_fn(|context| {
            let found = self.wants.iter_mut().find_map(|(queue, consumer)| {
                let Poll::Ready(event) = Pin::new(consumer).poll_next(context) else { return None };
                Some((queue.clone(), event))
            });
            found.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Handles what [`Self::next_delivery`] has returned.
    pub(super) async fn handle_delivery(
        &mut self,
        queue: String,
        event: Option<lapin::Result<Delivery>>,
    ) -> AmqpResult {
        let delivery = event.ok_or(AmqpError::Missing)??;
        self.cancel(&queue).await?;
        match decode_or_drop(delivery).await? {
            Some(taken) => self.deliver(queue, taken).await,
            None => self.want(vec![queue]).await,
        }
    }

    pub(super) async fn drop_holds(&mut self) -> AmqpResult {
        while let Some((_, taken)) = self.holds.pop_first() {
            ack(&taken.delivery).await?;
        }
        Ok(())
    }

    /// After a clean end, what the client held goes back. After any other it may have been received.
    pub(super) async fn close(&mut self, is_clean: bool) -> AmqpResult {
        while let Some(queue) = self.wants.keys().next().cloned() {
            self.unwant(&queue).await?;
        }
        while is_clean && let Some((queue, taken)) = self.holds.pop_first() {
            self.give_back(&queue, taken).await?;
        }
        self.drop_holds().await
    }

    /// Takes a message if `queue` has one, and otherwise starts a consumer.
    async fn take_or_consume(&mut self, queue: &str) -> AmqpResult<Option<HeldMessage>> {
        let channel = match &self.channel {
            Some(channel) => channel,
            None => self.channel.insert(self.bridge.connection.consumer_channel(1).await?),
        };
        let source = self.bridge.names.queue(&self.namespace, queue);
        if self.bridge.connection.pooled_channel().await?.declare(&source).await?.message_count()
            > 0
        {
            while let Some(got) = channel.basic_get(source.name.clone(), Default::default()).await?
            {
                if let Some(taken) = decode_or_drop(got.delivery).await? {
                    return Ok(Some(taken));
                }
            }
        }
        self.wants.insert(queue.into(), consume(channel, &source.name, false).await?);
        Ok(None)
    }

    /// Cancels the queue's consumer, and returns the message that has crossed the cancellation, if
    /// one has.
    async fn cancel(&mut self, queue: &str) -> AmqpResult<Option<Delivery>> {
        let Some((mut consumer, channel)) = self.wants.remove(queue).zip(self.channel.as_ref())
        else {
            return Ok(None);
        };
        channel.basic_cancel(consumer.tag(), Default::default()).await?;
        ignore_missing(next(&mut consumer).await)
    }

    async fn deliver(&mut self, queue: String, taken: HeldMessage) -> AmqpResult {
        let (message, time_left) =
            (taken.envelope.id(), taken.envelope.time_left().max(MIN_TIME_LEFT));
        let sent = self.bridge.local.update(|machine, now, wakeups| {
            let (queue, body) = (queue.clone(), Arc::downgrade(&taken.body));
            let relayed = RelayedMessage { message, queue, expires_at: now + time_left, body };
            machine.deliver_relayed(self.session, relayed, wakeups)
        });
        if let Err(error) = sent {
            // It was sent through a broker with a larger limit, whose clients may still take it.
            self.bridge.refuse(self.session, &queue, &error);
            return self.give_back(&queue, taken).await;
        }
        self.holds.insert(queue, taken);
        Ok(())
    }

    async fn give_back(
        &self,
        queue: &str,
        HeldMessage { delivery, envelope, body }: HeldMessage,
    ) -> AmqpResult {
        let (target, time_left) =
            (self.bridge.names.queue(&self.namespace, queue), envelope.time_left());
        self.bridge.note_use(&self.namespace, queue, time_left)?;
        let data = envelope::encode(&envelope, &body);
        retry_if_missing(|| async {
            let amqp = self.bridge.connection.pooled_channel().await?;
            amqp.declare(&target).await?;
            amqp.publish_to_queue(&target.name, &data, expiring(time_left).with_priority(1)).await
        })
        .await?;
        ack(&delivery).await
    }
}

/// Decodes a delivery. One that is redelivered or cannot be decoded is acknowledged and dropped.
async fn decode_or_drop(mut delivery: Delivery) -> AmqpResult<Option<HeldMessage>> {
    let data = std::mem::take(&mut delivery.data);
    match envelope::decode(&data).filter(|_| !delivery.redelivered) {
        Some((envelope, body)) => {
            Ok(Some(HeldMessage { delivery, envelope, body: Arc::new(body.into()) }))
        }
        None => ack(&delivery).await.map(|()| None),
    }
}
