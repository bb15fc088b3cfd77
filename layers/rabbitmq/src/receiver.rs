//! One session's receiving from regular queues: a get, and then a consumer if that finds nothing.
//!
//! RabbitMQ sends again whatever a lost connection had not settled, which may have been received.
//! So a redelivered message is dropped, and one that a client gives back is not requeued but
//! published anew, with the priority that puts it at the front.

use std::collections::{BTreeMap, BTreeSet};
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
use tokio::time::Instant;

use super::connection::{
    AmqpError, AmqpResult, ack, consume, ignore_missing, ignore_unavailable, next,
    retry_if_missing, with_timeout,
};
use super::envelope::{self, Envelope, expiring};
use super::{Bridge, NODE_POLL};

/// The least time that a client is given to take a message. RabbitMQ has not expired the message,
/// so a difference between two machines' clocks must not.
const MIN_TIME_LEFT: Duration = Duration::from_millis(250);

/// The longest that a session holds a message, if that does not expire first. Some versions of RabbitMQ
/// would wait for ever, and others close the channel after 30 minutes.
const MAX_HOLD: Duration = Duration::from_secs(25 * 60);
/// How long after a message's expiry its client may still say what became of it.
const HOLD_MARGIN: Duration = Duration::from_secs(1);

pub(super) struct RegularReceiver {
    bridge: Arc<Bridge>,
    session: SessionId,
    namespace: String,
    channel: Option<Channel>,
    /// The consumer of each queue from which the session wants a message.
    wants: BTreeMap<String, Consumer>,
    /// The message that the session holds of each queue. A queue is never in both maps.
    holds: BTreeMap<String, HeldMessage>,
    /// The wanted queues whose node is down, and when they are next asked for.
    postponed: (BTreeSet<String>, Option<Instant>),
}

/// A message that RabbitMQ has delivered, and that has not been acknowledged.
struct HeldMessage {
    delivery: Delivery,
    envelope: Envelope,
    body: Arc<Vec<u8>>,
    /// When it is dropped, if its client has said nothing.
    ends_at: Instant,
}

impl RegularReceiver {
    pub(super) fn new(bridge: Arc<Bridge>, session: SessionId, namespace: String) -> Self {
        let (channel, wants, holds, postponed) = Default::default();
        Self { bridge, session, namespace, channel, wants, holds, postponed }
    }

    pub(super) async fn want(&mut self, queues: Vec<String>) -> AmqpResult {
        let mut found = Vec::new();
        for queue in queues {
            let is_known = self.wants.contains_key(&queue) || self.holds.contains_key(&queue);
            self.postponed.0.remove(&queue);
            if is_known || found.iter().any(|(other, _)| *other == queue) {
                continue;
            }
            match with_timeout(self.take_or_consume(&queue)).await {
                Err(AmqpError::Other(error))
                    if matches!(error.code(), Code::Full | Code::Invalid) =>
                {
                    self.bridge.refuse(self.session, &queue, &error);
                }
                Err(AmqpError::NodeDown(_)) => self.postpone(queue),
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

    /// When [`Self::handle_time`] is due.
    pub(super) fn next_time(&self) -> Option<Instant> {
        self.holds.values().map(|held| held.ends_at).chain(self.postponed.1).min()
    }

    /// Drops the messages that have been held too long, and asks again for the postponed queues.
    pub(super) async fn handle_time(&mut self) -> AmqpResult {
        let now = Instant::now();
        let overdue = self.holds.iter().filter(|(_, held)| held.ends_at <= now);
        for queue in overdue.map(|(queue, _)| queue.clone()).collect::<Vec<_>>() {
            if let Some(held) = self.holds.remove(&queue) {
                with_timeout(ack(&held.delivery)).await?;
            }
        }
        if self.postponed.1.is_some_and(|at| at <= now) {
            let (queues, _) = std::mem::take(&mut self.postponed);
            self.want(queues.into_iter().collect()).await?;
        }
        Ok(())
    }

    fn postpone(&mut self, queue: String) {
        self.postponed.0.insert(queue);
        self.postponed.1.get_or_insert_with(|| Instant::now() + NODE_POLL);
    }

    pub(super) async fn unwant(&mut self, queue: &str) -> AmqpResult {
        self.postponed.0.remove(queue);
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
        let Some(delivery) = event.transpose()? else {
            // RabbitMQ has cancelled the consumer, as it does when the queue's node goes down.
            self.wants.remove(&queue);
            self.postpone(queue);
            return Ok(());
        };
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

    /// In an alarm this returns at once, and RabbitMQ keeps the message until it can be published.
    async fn give_back(&self, queue: &str, held: HeldMessage) -> AmqpResult {
        let HeldMessage { delivery, envelope, body, .. } = held;
        let target = self.bridge.names.queue(&self.namespace, queue);
        self.bridge.note_use(&self.namespace, queue, envelope.time_left())?;
        let (bridge, channel) = (Arc::clone(&self.bridge), self.channel.clone());
        let publishing = tokio::spawn(async move {
            let (connection, data, _kept_open) =
                (&bridge.connection, envelope::encode(&envelope, &body), channel);
            connection.await_alarm(false).await;
            let published = retry_if_missing(|| async {
                connection.pooled_channel().await?.declare(&target).await?;
                let properties = expiring(envelope.time_left()).with_priority(1);
                connection.publish_through_alarm(&target.name, &data, properties).await
            });
            // A node that is down has lost the queue's other messages too.
            ignore_unavailable(published.await)?;
            ack(&delivery).await
        });
        tokio::select! {
            outcome = publishing => outcome.map_err(ringport_wire::Error::failed)?,
            () = self.bridge.connection.await_alarm(true) => Ok(()),
        }
    }
}

/// Decodes a delivery. One that is redelivered or cannot be decoded is acknowledged and dropped.
async fn decode_or_drop(mut delivery: Delivery) -> AmqpResult<Option<HeldMessage>> {
    let data = std::mem::take(&mut delivery.data);
    match envelope::decode::<Envelope>(&data).filter(|_| !delivery.redelivered) {
        Some((envelope, body)) => {
            let ends_at = Instant::now() + (envelope.time_left() + HOLD_MARGIN).min(MAX_HOLD);
            Ok(Some(HeldMessage { delivery, envelope, body: Arc::new(body.into()), ends_at }))
        }
        None => ack(&delivery).await.map(|()| None),
    }
}
