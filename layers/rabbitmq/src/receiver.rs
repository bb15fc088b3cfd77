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
use ringport_wire::Code;

use super::Bridge;
use super::connection::{Fault, Outcome, ack, consume, if_there, in_time, next, persist};
use super::letter::{self, Letter, expiring};
use ringport_groups::backend::protocol::MessageId;
use ringport_groups::backend::{Parcel, SessionId};

/// The least that a client is given to take a message. RabbitMQ has found it fresh, whatever the
/// clocks of two machines make of it.
const GRACE: Duration = Duration::from_millis(250);

pub(super) struct Receiver {
    bridge: Arc<Bridge>,
    session: SessionId,
    namespace: String,
    channel: Option<Channel>,
    /// A queue is never in both.
    wants: BTreeMap<String, Consumer>,
    holds: BTreeMap<String, Taken>,
}

struct Taken {
    delivery: Delivery,
    letter: Letter,
    body: Arc<Vec<u8>>,
}

impl Receiver {
    pub(super) fn new(bridge: Arc<Bridge>, session: SessionId, namespace: String) -> Self {
        let (channel, wants, holds) = Default::default();
        Self { bridge, session, namespace, channel, wants, holds }
    }

    pub(super) async fn want(&mut self, queues: Vec<String>) -> Outcome {
        let mut found = Vec::new();
        for queue in queues {
            let is_known = self.wants.contains_key(&queue) || self.holds.contains_key(&queue);
            if is_known || found.iter().any(|(other, _)| *other == queue) {
                continue;
            }
            match in_time(self.take_or_await(&queue)).await {
                Err(Fault::Other(error)) if matches!(error.code(), Code::Full | Code::Invalid) => {
                    self.bridge.refuse(self.session, &queue, &error);
                }
                taken => found.extend(taken?.map(|taken| (queue, taken))),
            }
        }
        // The oldest message is sent first, so that no name of a receive is starved.
        found.sort_by_key(|(_, taken)| taken.letter.sent_at);
        for (queue, taken) in found {
            in_time(self.hand_over(queue, taken)).await?;
        }
        Ok(())
    }

    pub(super) async fn unwant(&mut self, queue: &str) -> Outcome {
        if let Some(delivery) = self.cancel(queue).await?
            && let Some(taken) = open(delivery).await?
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
    ) -> Outcome {
        let is_held = self.holds.get(queue).is_some_and(|held| held.letter.id() == id);
        match is_held.then(|| self.holds.remove(queue)).flatten() {
            Some(taken) if is_received => ack(&taken.delivery).await,
            Some(taken) => self.give_back(queue, taken).await,
            None => Ok(()),
        }
    }

    /// Waits until a consumer has something, or has been cancelled by RabbitMQ.
    pub(super) async fn arrival(&mut self) -> (String, Option<lapin::Result<Delivery>>) {
        poll_fn(|context| {
            let found = self.wants.iter_mut().find_map(|(queue, consumer)| {
                let Poll::Ready(event) = Pin::new(consumer).poll_next(context) else { return None };
                Some((queue.clone(), event))
            });
            found.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub(super) async fn accept(
        &mut self,
        queue: String,
        event: Option<lapin::Result<Delivery>>,
    ) -> Outcome {
        let delivery = event.ok_or(Fault::Missing)??;
        self.cancel(&queue).await?;
        match open(delivery).await? {
            Some(taken) => self.hand_over(queue, taken).await,
            None => self.want(vec![queue]).await,
        }
    }

    pub(super) async fn drop_holds(&mut self) -> Outcome {
        while let Some((_, taken)) = self.holds.pop_first() {
            ack(&taken.delivery).await?;
        }
        Ok(())
    }

    /// After a clean end, what the client held goes back. After any other it may have been received.
    pub(super) async fn close(&mut self, is_clean: bool) -> Outcome {
        while let Some(queue) = self.wants.keys().next().cloned() {
            self.unwant(&queue).await?;
        }
        while is_clean && let Some((queue, taken)) = self.holds.pop_first() {
            self.give_back(&queue, taken).await?;
        }
        self.drop_holds().await
    }

    async fn take_or_await(&mut self, queue: &str) -> Outcome<Option<Taken>> {
        let channel = match &self.channel {
            Some(channel) => channel,
            None => self.channel.insert(self.bridge.connection.consuming(1).await?),
        };
        let source = self.bridge.names.queue(&self.namespace, queue);
        if self.bridge.connection.line().await?.declare(&source).await?.message_count() > 0 {
            while let Some(got) = channel.basic_get(source.name.clone(), Default::default()).await?
            {
                if let Some(taken) = open(got.delivery).await? {
                    return Ok(Some(taken));
                }
            }
        }
        self.wants.insert(queue.into(), consume(channel, &source.name, false).await?);
        Ok(None)
    }

    /// Returns the message that has crossed the cancellation, if one has.
    async fn cancel(&mut self, queue: &str) -> Outcome<Option<Delivery>> {
        let Some((mut consumer, channel)) = self.wants.remove(queue).zip(self.channel.as_ref())
        else {
            return Ok(None);
        };
        channel.basic_cancel(consumer.tag(), Default::default()).await?;
        if_there(next(&mut consumer).await)
    }

    async fn hand_over(&mut self, queue: String, taken: Taken) -> Outcome {
        let (message, time_left) = (taken.letter.id(), taken.letter.time_left().max(GRACE));
        let sent = self.bridge.local.update(|machine, now, wakeups| {
            let (queue, body) = (queue.clone(), Arc::downgrade(&taken.body));
            let parcel = Parcel { message, queue, expires_at: now + time_left, body };
            machine.pass_on(self.session, parcel, wakeups)
        });
        if let Err(error) = sent {
            // It was sent through a broker with a larger limit, whose clients may still take it.
            self.bridge.refuse(self.session, &queue, &error);
            return self.give_back(&queue, taken).await;
        }
        self.holds.insert(queue, taken);
        Ok(())
    }

    async fn give_back(&self, queue: &str, Taken { delivery, letter, body }: Taken) -> Outcome {
        let (home, time_left) =
            (self.bridge.names.queue(&self.namespace, queue), letter.time_left());
        self.bridge.note_use(&self.namespace, queue, time_left)?;
        let data = letter::encode(&letter, &body);
        persist(|| async {
            let line = self.bridge.connection.line().await?;
            line.declare(&home).await?;
            line.put(&home.name, &data, expiring(time_left).with_priority(1)).await
        })
        .await?;
        ack(&delivery).await
    }
}

/// Drops what must not reach a client.
async fn open(mut delivery: Delivery) -> Outcome<Option<Taken>> {
    let data = std::mem::take(&mut delivery.data);
    match letter::decode(&data).filter(|_| !delivery.redelivered) {
        Some((letter, body)) => Ok(Some(Taken { delivery, letter, body: Arc::new(body.into()) })),
        None => ack(&delivery).await.map(|()| None),
    }
}
