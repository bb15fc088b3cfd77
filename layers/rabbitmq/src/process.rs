//! A process's queue in RabbitMQ, whose actions the local broker's machine carries out.
//!
//! It is bound once to each group in which the process has a member. Its consumer is exclusive,
//! so one client on all machines owns the process. RabbitMQ deletes the queue with that consumer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lapin::message::Delivery;
use lapin::{Channel, Consumer};
use ringport_groups::backend::{Action, Answer, MessageId, SessionId, check_name};
use ringport_wire::{Code, Error};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::connection::{
    AmqpError, AmqpResult, DIRECT_EXCHANGE, ack, consume, ignore_missing, next, retry_if_missing,
    with_timeout,
};
use super::envelope::{self, Envelope};
use super::names::QueueDeclaration;
use super::{Bridge, PREFETCH, log_failure};

/// How often a claim is tried, since the last owner may be just leaving.
const CLAIM_ATTEMPTS: u32 = 20;
/// The pause between those attempts.
const CLAIM_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct ProcessConsumer {
    bridge: Arc<Bridge>,
    owner: SessionId,
    namespace: String,
    name: String,
    queue: QueueDeclaration,
    consumer: Consumer,
    _channel: Channel,
    /// The groups that the queue is bound to.
    groups: BTreeSet<String>,
}

impl ProcessConsumer {
    pub(super) async fn claim(
        bridge: &Arc<Bridge>,
        owner: SessionId,
        namespace: &str,
        name: &str,
    ) -> AmqpResult<Self> {
        let queue = bridge.names.queue(namespace, &format!("{name}!"));
        let attempt = || async {
            let channel = bridge.connection.consumer_channel(PREFETCH).await?;
            bridge.connection.pooled_channel().await?.declare(&queue).await?;
            Ok((consume(&channel, &queue.name, true).await?, channel))
        };
        for _ in 0..CLAIM_ATTEMPTS {
            let (consumer, _channel) = match retry_if_missing(attempt).await {
                Err(AmqpError::InExclusiveUse) => {
                    sleep(CLAIM_PAUSE).await;
                    continue;
                }
                outcome => outcome?,
            };
            let (bridge, namespace, name) = (Arc::clone(bridge), namespace.into(), name.into());
            return Ok(Self {
                bridge,
                owner,
                namespace,
                name,
                queue,
                consumer,
                _channel,
                groups: BTreeSet::new(),
            });
        }
        Err(Error::new(Code::Busy, format!("another client receives for the process `{name}`"))
            .into())
    }

    /// Runs until it is dropped, or RabbitMQ takes the queue away.
    pub(super) async fn run(mut self) -> AmqpResult {
        let mut sweeps = interval(self.bridge.names.linger / 2);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                delivery = next(&mut self.consumer) => self.handle_delivery(&delivery?).await?,
                // Memberships also end by expiry, eviction and flush, of which the machine says nothing.
                _ = sweeps.tick(), if !self.groups.is_empty() => for group in self.groups.clone() {
                    let outcome = with_timeout(self.unbind_if_unused(&group)).await;
                    log_failure("leave a group in RabbitMQ", outcome);
                },
            }
        }
    }

    async fn handle_delivery(&mut self, delivery: &Delivery) -> AmqpResult {
        if let Some((envelope, body)) =
            envelope::decode::<Envelope>(&delivery.data).filter(|_| !delivery.redelivered)
        {
            let answer =
                with_timeout(self.handle_action(envelope.id(), envelope.action, body)).await;
            let answer = answer.unwrap_or_else(|error| Error::from(error).into());
            if let Some(reply_to) = envelope.reply_to {
                log_failure(
                    "answer through RabbitMQ",
                    with_timeout(self.bridge.answer(reply_to, answer)).await,
                );
            }
        }
        ack(delivery).await
    }

    async fn handle_action(
        &mut self,
        id: MessageId,
        action: Action,
        body: &[u8],
    ) -> AmqpResult<Answer> {
        let group = match &action {
            Action::GroupAdd { membership, .. } if !self.groups.contains(&membership.group) => {
                check_name("group", &membership.group)?;
                self.bridge.subscribe(&self.namespace, &membership.group, &self.queue).await?;
                self.groups.insert(membership.group.clone());
                None
            }
            Action::GroupDiscard { group, .. } => Some(group.clone()),
            _ => None,
        };
        let answer = self.bridge.local.update(|machine, now, wakeups| {
            machine.advance_ids_to(id);
            machine.handle_relayed_action(self.owner, &self.name, action, body, now, wakeups)
        })?;
        if let Some(group) = group {
            self.unbind_if_unused(&group).await?;
        }
        Ok(answer)
    }

    /// Unbinds from `group` if the process has no member left in it.
    async fn unbind_if_unused(&mut self, group: &str) -> AmqpResult {
        let is_needed = self
            .bridge
            .local
            .update(|machine, _, _| machine.has_member(&self.namespace, group, &self.name));
        if !is_needed && self.groups.remove(group) {
            let (amqp, (key, arguments)) =
                (self.bridge.connection.pooled_channel().await?, Default::default());
            let exchange = self.bridge.names.group(&self.namespace, group).processes;
            ignore_missing(
                amqp.queue_unbind(self.queue.name.clone(), exchange, key, arguments).await,
            )?;
        }
        Ok(())
    }
}

impl Bridge {
    /// Binds a process's queue to a group.
    pub(super) async fn subscribe(
        &self,
        namespace: &str,
        group: &str,
        queue: &QueueDeclaration,
    ) -> AmqpResult {
        let group = self.names.group(namespace, group);
        retry_if_missing(|| async {
            let amqp = self.connection.pooled_channel().await?;
            amqp.declare_fanout(&group.processes).await?;
            amqp.bind_queue(group.processes.as_str(), "", &queue.name).await?;
            amqp.bind_exchange(DIRECT_EXCHANGE, group.processes.as_str(), &group.processes).await?;
            amqp.bind_exchange(DIRECT_EXCHANGE, group.all.as_str(), &group.processes).await
        })
        .await
    }
}
