//! Regular queues in groups: group's exchange → intermediate exchange → queue.
//!
//! A membership lasts while its marker queue has a message, the *marker*. A marker expires within
//! half of the linger, which is how long RabbitMQ keeps an unused queue. Whichever broker gets the
//! dead letter renews the queues and puts in the next marker, until the membership's time is used
//! up. So a membership depends on no one broker, and on no clock. While the dead letters are on a node
//! that is down, each broker renews the memberships that it knows.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lapin::message::Delivery;
use lapin::options::ExchangeDeclareOptions;
use lapin::types::ShortString;
use lapin::{Channel, Consumer, ExchangeKind};
use ringport_common::sync::lock;
use ringport_groups::backend::{Action, Membership};

use super::connection::{
    AmqpError, AmqpResult, DIRECT_EXCHANGE, PooledChannel, ack, consume, ignore_missing,
    ignore_unavailable, next, retry_if_missing, with_timeout,
};
use super::envelope::{self, BrokerMessage, Envelope, RegularMember, expiring};
use super::names::QueueDeclaration;
use super::{Bridge, NODE_POLL, PREFETCH, log_failure};

/// AMQP's delivery mode for what is to outlast a restart.
const PERSISTENT: u8 = 2;

impl Bridge {
    pub(super) async fn add_member(
        self: &Arc<Self>,
        member: RegularMember,
        membership: &Membership,
    ) -> AmqpResult {
        lock(&self.known).check_room_for(&member)?;
        retry_if_missing(|| async {
            let (amqp, marker) = (self.connection.pooled_channel().await?, self.marker(&member));
            amqp.declare(&marker).await?;
            // The marker comes before the bindings. A concurrent `end_membership` then either sees
            // the marker, or has its unbinding undone here.
            loop {
                amqp.queue_purge(marker.name.clone(), Default::default()).await?;
                if self.put_marker(&member, membership).await? {
                    break;
                }
            }
            self.bind(&amqp, &member).await
        })
        .await?;
        self.announce_joined(member, membership.capacity, Some(membership.expiry.into())).await?;
        self.catch_up().await
    }

    pub(super) async fn discard_member(&self, member: &RegularMember) -> AmqpResult {
        let marker = self.marker(member).name;
        self.unbind(member).await?;
        let amqp = self.connection.pooled_channel().await?;
        ignore_unavailable(amqp.queue_delete(marker, Default::default()).await)?;
        lock(&self.known).leave(member);
        self.announce(&BrokerMessage::Left(member.clone())).await
    }

    /// Starts to read the dead letters, on a channel of their own.
    pub(super) async fn open_dead_letters(&self) -> AmqpResult<(Channel, Consumer)> {
        let queue = self.names.dead_letters();
        self.connection.pooled_channel().await?.declare(&queue).await?;
        let channel = self.connection.consumer_channel(PREFETCH).await?;
        consume(&channel, &queue.name, false).await.map(|consumer| (channel, consumer))
    }

    /// Reads the dead letters from what was `opened`, and again after the node with their queue has been
    /// down. It ends only with the connection.
    pub(super) async fn follow_dead_letters(
        &self,
        mut opened: AmqpResult<(Channel, Consumer)>,
    ) -> AmqpResult {
        let mut is_logged = false;
        loop {
            let outcome = match opened {
                Ok((_channel, consumer)) => {
                    if std::mem::take(&mut is_logged) {
                        tracing::warn!("RabbitMQ's queue of dead letters is back");
                    }
                    self.read_dead_letters(consumer).await
                }
                Err(cause) => Err(cause),
            };
            match outcome {
                Err(AmqpError::NodeDown(cause)) if !std::mem::replace(&mut is_logged, true) => {
                    tracing::warn!(cause, "going on without RabbitMQ's queue of dead letters");
                }
                outcome => drop(ignore_unavailable(outcome)?),
            }
            tokio::time::sleep(NODE_POLL).await;
            opened = with_timeout(self.open_dead_letters()).await;
        }
    }

    /// Does for the memberships whose dead letters have not come what those would have caused.
    pub(super) async fn renew_neglected_memberships(&self) -> Infallible {
        loop {
            tokio::time::sleep(self.names.linger / 8).await;
            let (now, members) = (Instant::now(), lock(&self.known).members(|_| true));
            for (member, known) in
                members.into_iter().filter(|it| it.1.is_neglected(now, self.names.linger))
            {
                let Some(time_left) = known.time_left(now) else { continue };
                let RegularMember { group, queue, .. } = member.clone();
                let rest =
                    Membership { group, queue, capacity: known.capacity, expiry: time_left.into() };
                match with_timeout(self.renew_membership(member.clone(), &rest)).await {
                    // It is tried again when it next seems neglected.
                    Err(AmqpError::NodeDown(_) | AmqpError::Alarm { .. }) => {
                        lock(&self.known).join(member, known.capacity, Some(time_left), now)
                    }
                    outcome => log_failure("renew a membership in RabbitMQ", outcome),
                }
            }
        }
    }

    async fn read_dead_letters(&self, mut consumer: Consumer) -> AmqpResult {
        loop {
            let delivery = next(&mut consumer).await?;
            // A marker that is dropped would leave its membership without an end. But one that waited
            // for a node would hold up all the others, so its membership is left to count as neglected.
            while let Err(cause) =
                ignore_unavailable(with_timeout(self.handle_dead_letter(&delivery)).await)
            {
                log_failure("act on an expiry in RabbitMQ", Err(cause));
                tokio::time::sleep(self.names.linger / 4).await;
            }
            ack(&delivery).await?;
        }
    }

    /// Renews or ends the membership of an expired marker, or evicts the queue of an expired
    /// message. The caller retries a failure without end, so a dead letter that no broker can have
    /// caused is ignored.
    async fn handle_dead_letter(&self, delivery: &Delivery) -> AmqpResult {
        let Some((envelope, _)) = envelope::decode::<Envelope>(&delivery.data) else {
            return Ok(());
        };
        if let Action::GroupAdd { membership, .. } = &envelope.action {
            let member =
                RegularMember::new(&envelope.namespace, &membership.group, &membership.queue);
            return if member.is_valid() {
                self.renew_membership(member, membership).await
            } else {
                Ok(())
            };
        }
        let headers = delivery.properties.headers().as_ref();
        let expired_in =
            headers.and_then(|it| it.inner().get("x-first-death-queue")?.as_long_string());
        let expired_in = expired_in.and_then(|name| self.names.recognise_queue(name.as_bytes()));
        match expired_in.filter(|_| envelope.life().is_some_and(|life| life.evicts)) {
            Some(queue) => self.evict(&envelope.namespace, &queue).await,
            None => Ok(()),
        }
    }

    /// Takes the queue that RabbitMQ calls `name` out of every group.
    async fn evict(&self, namespace: &str, name: &ShortString) -> AmqpResult {
        self.connection
            .pooled_channel()
            .await?
            .exchange_delete(name.clone(), Default::default())
            .await?;
        let members = lock(&self.known).members(|it| it.namespace == namespace);
        for (member, _) in members {
            if self.queue(&member).name == *name {
                self.discard_member(&member).await?;
            }
        }
        Ok(())
    }

    /// Handles an expired marker. `rest` is the membership with the time that it has left.
    async fn renew_membership(&self, member: RegularMember, rest: &Membership) -> AmqpResult {
        let (amqp, marker, queue) =
            (self.connection.pooled_channel().await?, self.marker(&member), self.queue(&member));
        let is_intact = async {
            let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
            amqp.exchange_declare(
                queue.name.clone(),
                ExchangeKind::Fanout,
                passive,
                Default::default(),
            )
            .await?;
            amqp.depth(&marker).await
        };
        match ignore_missing(is_intact.await)? {
            // The member has been added again, with a new marker.
            Some(1..) => Ok(()),
            Some(0) if !Duration::from(rest.expiry).is_zero() => {
                amqp.declare(&marker).await?;
                amqp.declare(&queue).await?;
                match self.put_marker(&member, rest).await? {
                    true => {
                        self.announce_joined(member, rest.capacity, Some(rest.expiry.into())).await
                    }
                    false => Ok(()),
                }
            }
            _ => self.end_membership(member, rest.capacity).await,
        }
    }

    /// Ends a membership, unless it is added again meanwhile. The empty marker queue lingers.
    async fn end_membership(&self, member: RegularMember, capacity: u32) -> AmqpResult {
        self.unbind(&member).await?;
        self.announce(&BrokerMessage::Left(member.clone())).await?;
        let amqp = self.connection.pooled_channel().await?;
        if let Some(1..) = ignore_missing(amqp.depth(&self.marker(&member)).await)? {
            self.bind(&amqp, &member).await?;
            self.announce_joined(member, capacity, None).await?;
        }
        Ok(())
    }

    /// Puts in the next marker, unless the marker queue has one. Returns whether it did.
    async fn put_marker(
        &self,
        member: &RegularMember,
        membership: &Membership,
    ) -> AmqpResult<bool> {
        let expiry = Duration::from(membership.expiry);
        let step = expiry.min(self.names.linger / 2);
        let rest = Membership { expiry: (expiry - step).into(), ..membership.clone() };
        let envelope =
            Envelope::new(&member.namespace, Action::GroupAdd { membership: rest, restores: None });
        let properties = expiring(step).with_delivery_mode(PERSISTENT);
        self.connection
            .publish_to_queue(
                &self.marker(member).name,
                &envelope::encode(&envelope, &[]),
                properties,
            )
            .await
    }

    /// Binds the queue to its group. It starts at the queue, since RabbitMQ deletes an exchange
    /// that leads nowhere.
    async fn bind(&self, amqp: &PooledChannel<'_>, member: &RegularMember) -> AmqpResult {
        let (queue, group) =
            (self.queue(member), self.names.group(&member.namespace, &member.group).all);
        amqp.declare(&queue).await?;
        amqp.declare_fanout(&queue.name).await?;
        amqp.bind_queue(queue.name.as_str(), "", &queue.name).await?;
        amqp.declare_fanout(&group).await?;
        amqp.bind_exchange(group.as_str(), "", &queue.name).await?;
        amqp.bind_exchange(DIRECT_EXCHANGE, group.as_str(), &group).await
    }

    async fn unbind(&self, member: &RegularMember) -> AmqpResult {
        let (to, from) =
            (self.queue(member).name, self.names.group(&member.namespace, &member.group).all);
        let (amqp, (key, options, arguments)) =
            (self.connection.pooled_channel().await?, Default::default());
        ignore_missing(amqp.exchange_unbind(to, from, key, options, arguments).await).map(drop)
    }

    fn queue(&self, member: &RegularMember) -> QueueDeclaration {
        self.names.queue(&member.namespace, &member.queue)
    }

    fn marker(&self, member: &RegularMember) -> QueueDeclaration {
        self.names.marker(&member.namespace, &member.group, &member.queue)
    }
}
