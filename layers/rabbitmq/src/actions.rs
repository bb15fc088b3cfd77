//! What a client's order does in RabbitMQ.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_groups::Tally;
use ringport_groups::backend::{Action, Answer, Life, check_name, stem_of};
use ringport_wire::{Code, Error};

use super::brokers::PendingCall;
use super::connection::{
    AmqpResult, ignore_missing, ignore_unavailable, retry_if_missing, with_timeout,
};
use super::envelope::{self, Envelope, RegularMember, expiring};
use super::{Bridge, log_failure};

pub(super) enum Progress {
    Done(Answer),
    /// The action is in a process's queue, and the broker of that process's owner will answer.
    Relayed(PendingCall),
}

impl Bridge {
    /// Carries out an action that concerns one queue: a send, an add, a discard or a sync.
    pub(super) async fn act_on_queue(
        self: &Arc<Self>,
        namespace: &str,
        queue: &str,
        action: &Action,
        body: &[u8],
    ) -> AmqpResult<Progress> {
        check_name("queue", queue)?;
        self.connection.check_alarm()?;
        let member = |group| RegularMember::new(namespace, group, queue);
        match (action, stem_of(queue)) {
            (Action::GroupAdd { membership, .. }, None) => {
                self.add_member(member(&membership.group), membership).await?
            }
            (Action::GroupDiscard { group, .. }, None) => {
                self.discard_member(&member(group)).await?
            }
            _ => return retry_if_missing(|| self.enqueue(namespace, queue, action, body)).await,
        }
        Ok(Progress::Done(Answer::Done))
    }

    /// Publishes once, and RabbitMQ copies it to each regular member and each process. Only the
    /// regular members are counted.
    pub(super) async fn group_send(
        self: &Arc<Self>,
        namespace: &str,
        group: &str,
        life: Life,
        body: &[u8],
    ) -> AmqpResult<Tally> {
        check_name("group", group)?;
        let keys = self.names.group(namespace, group);
        let envelope = Envelope::new(namespace, Action::GroupSend { group: group.into(), life });
        let (data, properties) = (envelope::encode(&envelope, body), expiring(life.expiry.into()));
        let (mut with_room, mut dropped) = self.find_room(namespace, group, life).await?;
        if dropped > 0 {
            // The known memberships are about to decide who gets the message, so they must include
            // every change that has been announced.
            self.catch_up().await?;
            (with_room, dropped) = self.find_room(namespace, group, life).await?;
        }
        if dropped == 0 {
            self.connection.publish_by_key(&keys.all, &data, properties).await?;
        } else {
            // A fanout cannot leave anyone out.
            self.connection.publish_by_key(&keys.processes, &data, properties.clone()).await?;
            for queue in &with_room {
                let queue = self.names.queue(namespace, queue).name;
                ignore_missing(
                    self.connection.publish_to_queue(&queue, &data, properties.clone()).await,
                )?;
            }
        }
        let mut tally = Tally::default();
        (tally.queued, tally.dropped) = (with_room.len() as u64, dropped);
        Ok(tally)
    }

    /// Keeps RabbitMQ from deleting the queues in which something may outlive the linger.
    pub(super) async fn renew_queues(&self) -> Infallible {
        let linger = self.names.linger;
        loop {
            tokio::time::sleep(linger / 4).await;
            let now = Instant::now();
            let due = lock(&self.known).sweep(now, linger);
            for key in due {
                let renew = async {
                    let queue = self.names.queue(&key.0, &key.1);
                    let found = self.connection.pooled_channel().await?.declare(&queue).await?;
                    // What a receiver holds is not counted, and is noted anew if it is given back.
                    if found.message_count() == 0 {
                        lock(&self.known).forget_queue(&key, now - linger / 4);
                    }
                    Ok(())
                };
                log_failure("keep a queue in RabbitMQ", with_timeout(renew).await);
            }
        }
    }

    pub(super) fn note_use(&self, namespace: &str, queue: &str, life: Duration) -> AmqpResult {
        let key = (namespace.into(), stem_of(queue).unwrap_or(queue).into());
        Ok(lock(&self.known).note_use(key, Instant::now(), life)?)
    }

    /// Puts an action into a regular queue, or into that of a process.
    async fn enqueue(
        self: &Arc<Self>,
        namespace: &str,
        queue: &str,
        action: &Action,
        body: &[u8],
    ) -> AmqpResult<Progress> {
        let (amqp, target) =
            (self.connection.pooled_channel().await?, self.names.queue(namespace, queue));
        let (found, mut envelope) =
            (amqp.declare(&target).await?, Envelope::new(namespace, action.clone()));
        let is_owned = stem_of(queue).is_some() && found.consumer_count() > 0;
        let call = is_owned.then(|| self.start_call());
        envelope.reply_to = call.as_ref().map(PendingCall::reply_to);
        let full = |limit| Error::new(Code::Full, format!("the queue `{queue}` is full: {limit}"));
        let mut properties = lapin::BasicProperties::default();
        match action {
            _ if is_owned => {}
            Action::Send { capacity, .. } if found.message_count() >= *capacity => {
                return Err(full("it is at its capacity").into());
            }
            Action::Send { life, .. } => {
                self.note_use(namespace, queue, life.expiry.into())?;
                properties = expiring(life.expiry.into());
            }
            // Broadcasts queue up behind this action, for whoever comes to receive for the process.
            Action::GroupAdd { membership, .. } => {
                self.note_use(namespace, queue, membership.expiry.into())?;
                self.subscribe(namespace, &membership.group, &target).await?;
                properties = expiring(membership.expiry.into());
            }
            _ => {}
        }
        if !self
            .connection
            .publish_to_queue(&target.name, &envelope::encode(&envelope, body), properties)
            .await?
        {
            return Err(full("RabbitMQ takes no more for it").into());
        }
        Ok(call.map_or(Progress::Done(Answer::Done), Progress::Relayed))
    }

    /// The group's regular members that have room, and how many have none or are on a node that is down.
    async fn find_room(
        &self,
        namespace: &str,
        group: &str,
        life: Life,
    ) -> AmqpResult<(Vec<String>, u64)> {
        let members = lock(&self.known).group(namespace, group);
        let (mut with_room, mut full) = (Vec::new(), 0);
        for (queue, capacity) in members {
            let amqp = self.connection.pooled_channel().await?;
            let found =
                ignore_unavailable(amqp.declare(&self.names.queue(namespace, &queue)).await)?;
            if found.is_some_and(|found| found.message_count() < capacity) {
                self.note_use(namespace, &queue, life.expiry.into())?;
                with_room.push(queue);
            } else {
                full += 1;
            }
        }
        Ok((with_room, full))
    }
}
