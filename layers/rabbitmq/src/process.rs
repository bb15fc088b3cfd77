//! A process's queue in RabbitMQ, whose letters the broker's own machine carries out.
//!
//! It is bound once to each group in which the process has a member. Its consumer is exclusive,
//! which makes the process one client's on all machines, and it goes when that consumer does.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use lapin::message::Delivery;
use lapin::{Channel, Consumer};
use ringport_wire::{Code, Error};
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::connection::{ENTRANCE, Fault, Outcome, ack, consume, if_there, in_time, next, persist};
use super::letter::{self, Letter};
use super::names::Queue;
use super::{AHEAD, Bridge, log};
use ringport_groups::backend::SessionId;
use ringport_groups::backend::name;
use ringport_groups::backend::protocol::{Action, Answer, MessageId};

/// How often, and how far apart, a claim is tried. The last owner may be just leaving.
const CLAIMS: (u32, Duration) = (20, Duration::from_millis(50));

pub(super) struct Process {
    bridge: Arc<Bridge>,
    owner: SessionId,
    namespace: String,
    name: String,
    queue: Queue,
    consumer: Consumer,
    _channel: Channel,
    /// The groups that the queue is bound to.
    groups: BTreeSet<String>,
}

impl Process {
    pub(super) async fn claim(
        bridge: &Arc<Bridge>,
        owner: SessionId,
        namespace: &str,
        name: &str,
    ) -> Outcome<Self> {
        let queue = bridge.names.queue(namespace, &format!("{name}!"));
        let attempt = || async {
            let channel = bridge.connection.consuming(AHEAD).await?;
            bridge.connection.line().await?.declare(&queue).await?;
            Ok((consume(&channel, &queue.name, true).await?, channel))
        };
        for _ in 0..CLAIMS.0 {
            let (consumer, _channel) = match persist(attempt).await {
                Err(Fault::Taken) => {
                    sleep(CLAIMS.1).await;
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
    pub(super) async fn run(mut self) -> Outcome {
        let mut sweeps = interval(self.bridge.names.linger / 2);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                delivery = next(&mut self.consumer) => self.obey(&delivery?).await?,
                // Memberships also end by expiry, eviction and flush, of which the machine says nothing.
                _ = sweeps.tick(), if !self.groups.is_empty() => for group in self.groups.clone() {
                    log("leave a group in RabbitMQ", in_time(self.tidy(&group)).await);
                },
            }
        }
    }

    async fn obey(&mut self, delivery: &Delivery) -> Outcome {
        if let Some((letter, body)) =
            letter::decode::<Letter>(&delivery.data).filter(|_| !delivery.redelivered)
        {
            let answer = in_time(self.act(letter.id(), letter.action, body)).await;
            let answer = answer.unwrap_or_else(|fault| Error::from(fault).into());
            if let Some(caller) = letter.caller {
                log("answer through RabbitMQ", in_time(self.bridge.answer(caller, answer)).await);
            }
        }
        ack(delivery).await
    }

    async fn act(&mut self, id: MessageId, action: Action, body: &[u8]) -> Outcome<Answer> {
        let group = match &action {
            Action::GroupAdd { membership, .. } if !self.groups.contains(&membership.group) => {
                name::check("group", &membership.group)?;
                self.bridge.subscribe(&self.namespace, &membership.group, &self.queue).await?;
                self.groups.insert(membership.group.clone());
                None
            }
            Action::GroupDiscard { group, .. } => Some(group.clone()),
            _ => None,
        };
        let answer = self.bridge.local.update(|machine, now, wakeups| {
            machine.number_from(id);
            machine.act_for(self.owner, &self.name, action, body, now, wakeups)
        })?;
        if let Some(group) = group {
            self.tidy(&group).await?;
        }
        Ok(answer)
    }

    /// Unbinds from `group` if the process has no member left in it.
    async fn tidy(&mut self, group: &str) -> Outcome {
        let is_needed = self
            .bridge
            .local
            .update(|machine, _, _| machine.has_member(&self.namespace, group, &self.name));
        if !is_needed && self.groups.remove(group) {
            let (line, (key, arguments)) =
                (self.bridge.connection.line().await?, Default::default());
            let exchange = self.bridge.names.group(&self.namespace, group).processes;
            if_there(line.queue_unbind(self.queue.name.clone(), exchange, key, arguments).await)?;
        }
        Ok(())
    }
}

impl Bridge {
    /// Binds a process's queue to a group.
    pub(super) async fn subscribe(&self, namespace: &str, group: &str, queue: &Queue) -> Outcome {
        let group = self.names.group(namespace, group);
        persist(|| async {
            let line = self.connection.line().await?;
            line.declare_fanout(&group.processes).await?;
            line.bind_queue(group.processes.as_str(), "", &queue.name).await?;
            line.bind_exchange(ENTRANCE, group.processes.as_str(), &group.processes).await?;
            line.bind_exchange(ENTRANCE, group.all.as_str(), &group.processes).await
        })
        .await
    }
}
