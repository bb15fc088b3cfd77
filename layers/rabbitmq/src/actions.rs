//! What a client's order does in RabbitMQ.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_wire::{Code, Error};

use super::brokers::Call;
use super::connection::{Line, Outcome, if_there, in_time, persist};
use super::letter::{self, Letter, Member, expiring};
use super::{Bridge, log};
use ringport_groups::Tally;
use ringport_groups::backend::name;
use ringport_groups::backend::protocol::{Action, Answer, Life};

pub(super) enum Progress {
    Done(Answer),
    /// It has its place in a process's queue, and that one's broker will answer.
    Relayed(Call),
}

impl Bridge {
    /// Sends, adds or discards for `queue`.
    pub(super) async fn address(
        self: &Arc<Self>,
        namespace: &str,
        queue: &str,
        action: &Action,
        body: &[u8],
    ) -> Outcome<Progress> {
        name::check("queue", queue)?;
        let member = |group| Member::new(namespace, group, queue);
        match (action, name::stem(queue)) {
            (Action::GroupAdd { membership, .. }, None) => {
                self.add(member(&membership.group), membership).await?
            }
            (Action::GroupDiscard { group, .. }, None) => self.discard(&member(group)).await?,
            _ => return persist(|| self.post(namespace, queue, action, body)).await,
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
    ) -> Outcome<Tally> {
        name::check("group", group)?;
        let (line, keys) = (self.connection.line().await?, self.names.group(namespace, group));
        let letter = Letter::new(namespace, Action::GroupSend { group: group.into(), life });
        let (data, properties) = (letter::encode(&letter, body), expiring(life.expiry.into()));
        let (mut roomy, mut dropped) = self.find_room(&line, namespace, group, life).await?;
        if dropped > 0 {
            // The ledger is about to choose who gets it, so it must have heard of every change.
            self.catch_up().await?;
            (roomy, dropped) = self.find_room(&line, namespace, group, life).await?;
        }
        if dropped == 0 {
            line.spread(&keys.all, &data, properties).await?;
        } else {
            // A fanout cannot leave anyone out.
            line.spread(&keys.processes, &data, properties.clone()).await?;
            for queue in &roomy {
                let queue = self.names.queue(namespace, queue).name;
                if_there(line.put(&queue, &data, properties.clone()).await)?;
            }
        }
        Ok(ringport_groups::backend::protocol::tally(roomy.len() as u64, dropped))
    }

    /// Keeps RabbitMQ from deleting the queues in which something may outlive the linger.
    pub(super) async fn look_after_queues(&self) -> Infallible {
        let linger = self.names.linger;
        loop {
            tokio::time::sleep(linger / 4).await;
            let now = Instant::now();
            let due = lock(&self.ledger).sweep(now, linger);
            for place in due {
                let renew = async {
                    let queue = self.names.queue(&place.0, &place.1);
                    let found = self.connection.line().await?.declare(&queue).await?;
                    // What a receiver holds is not counted, and is noted anew if it is given back.
                    if found.message_count() == 0 {
                        lock(&self.ledger).forget_queue(&place, now - linger / 4);
                    }
                    Ok(())
                };
                log("keep a queue in RabbitMQ", in_time(renew).await);
            }
        }
    }

    pub(super) fn note_use(&self, namespace: &str, queue: &str, life: Duration) -> Outcome {
        let place = (namespace.into(), name::stem(queue).unwrap_or(queue).into());
        Ok(lock(&self.ledger).note_use(place, Instant::now(), life)?)
    }

    /// Puts a letter into a regular queue, or into that of a process.
    async fn post(
        self: &Arc<Self>,
        namespace: &str,
        queue: &str,
        action: &Action,
        body: &[u8],
    ) -> Outcome<Progress> {
        let (line, target) = (self.connection.line().await?, self.names.queue(namespace, queue));
        let (found, mut letter) =
            (line.declare(&target).await?, Letter::new(namespace, action.clone()));
        let is_owned = name::stem(queue).is_some() && found.consumer_count() > 0;
        let call = is_owned.then(|| self.call());
        letter.caller = call.as_ref().map(Call::caller);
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
            // Broadcasts line up behind this letter, for whoever comes to receive for the process.
            Action::GroupAdd { membership, .. } => {
                self.note_use(namespace, queue, membership.expiry.into())?;
                self.subscribe(namespace, &membership.group, &target).await?;
                properties = expiring(membership.expiry.into());
            }
            _ => {}
        }
        if !line.put(&target.name, &letter::encode(&letter, body), properties).await? {
            return Err(full("RabbitMQ takes no more for it").into());
        }
        Ok(call.map_or(Progress::Done(Answer::Done), Progress::Relayed))
    }

    /// The group's regular members that have room, and how many have none.
    async fn find_room(
        &self,
        line: &Line<'_>,
        namespace: &str,
        group: &str,
        life: Life,
    ) -> Outcome<(Vec<String>, u64)> {
        let members = lock(&self.ledger).group(namespace, group);
        let (mut roomy, mut full) = (Vec::new(), 0);
        for (queue, capacity) in members {
            if line.declare(&self.names.queue(namespace, &queue)).await?.message_count() < capacity
            {
                self.note_use(namespace, &queue, life.expiry.into())?;
                roomy.push(queue);
            } else {
                full += 1;
            }
        }
        Ok((roomy, full))
    }
}
