//! Regular queues in groups: group's exchange → intermediate exchange → queue.
//!
//! A membership lasts while its marker queue has a message. That expires at least twice in a
//! linger, and whichever broker gets the dead letter renews the queues and puts in the next, until
//! the membership's time is used up. So it depends on no one broker, and on no clock.

use std::sync::Arc;
use std::time::Duration;

use lapin::message::Delivery;
use lapin::options::ExchangeDeclareOptions;
use lapin::types::ShortString;
use lapin::{Consumer, ExchangeKind};
use ringport_common::sync::lock;

use super::connection::{ENTRANCE, Line, Outcome, ack, if_there, in_time, next, persist};
use super::letter::{self, Letter, Member, Note, expiring};
use super::names::Queue;
use super::{Bridge, log};
use ringport_groups::backend::protocol::{Action, Membership};

/// AMQP's delivery mode for what is to outlast a restart.
const PERSISTENT: u8 = 2;

impl Bridge {
    pub(super) async fn add(self: &Arc<Self>, member: Member, membership: &Membership) -> Outcome {
        lock(&self.ledger).check_room_for(&member)?;
        persist(|| async {
            let (line, marker) = (self.connection.line().await?, self.marker(&member));
            line.declare(&marker).await?;
            // The marker comes before the bindings, so that a concurrent `lapse` sees it or is undone.
            loop {
                line.queue_purge(marker.name.clone(), Default::default()).await?;
                if self.mark(&line, &member, membership).await? {
                    break;
                }
            }
            self.bind(&line, &member).await
        })
        .await?;
        self.announce(&Note::Joined { member, capacity: membership.capacity }).await?;
        self.catch_up().await
    }

    pub(super) async fn discard(&self, member: &Member) -> Outcome {
        let marker = self.marker(member).name;
        self.unbind(member).await?;
        self.connection.line().await?.queue_delete(marker, Default::default()).await?;
        lock(&self.ledger).leave(member);
        self.announce(&Note::Left(member.clone())).await
    }

    pub(super) async fn read_dead_letters(&self, mut consumer: Consumer) -> Outcome {
        loop {
            let delivery = next(&mut consumer).await?;
            // A marker that is dropped would leave its membership without an end.
            while let Err(cause) = in_time(self.mourn(&delivery)).await {
                log("act on an expiry in RabbitMQ", Err(cause));
                tokio::time::sleep(self.names.linger / 4).await;
            }
            ack(&delivery).await?;
        }
    }

    /// A failure is tried again without end, so what no broker can have caused is passed over.
    async fn mourn(&self, delivery: &Delivery) -> Outcome {
        let Some((letter, _)) = letter::decode::<Letter>(&delivery.data) else { return Ok(()) };
        if let Action::GroupAdd { membership, .. } = &letter.action {
            let member = Member::new(&letter.namespace, &membership.group, &membership.queue);
            return if member.is_valid() { self.prolong(member, membership).await } else { Ok(()) };
        }
        let headers = delivery.properties.headers().as_ref();
        let grave = headers.and_then(|it| it.inner().get("x-first-death-queue")?.as_long_string());
        let grave = grave.and_then(|name| self.names.recognise_queue(name.as_bytes()));
        match grave.filter(|_| letter.life().is_some_and(|life| life.evicts)) {
            Some(queue) => self.evict(&letter.namespace, &queue).await,
            None => Ok(()),
        }
    }

    /// Takes the queue that RabbitMQ calls `name` out of every group.
    async fn evict(&self, namespace: &str, name: &ShortString) -> Outcome {
        self.connection.line().await?.exchange_delete(name.clone(), Default::default()).await?;
        let members = lock(&self.ledger).members(|it| it.namespace == namespace);
        for (member, _) in members {
            if self.queue(&member).name == *name {
                self.discard(&member).await?;
            }
        }
        Ok(())
    }

    /// A marker has expired, and `rest` is what its membership has left.
    async fn prolong(&self, member: Member, rest: &Membership) -> Outcome {
        let (line, marker, queue) =
            (self.connection.line().await?, self.marker(&member), self.queue(&member));
        let is_intact = async {
            let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
            line.exchange_declare(
                queue.name.clone(),
                ExchangeKind::Fanout,
                passive,
                Default::default(),
            )
            .await?;
            line.depth(&marker).await
        };
        match if_there(is_intact.await)? {
            // It has been added again.
            Some(1..) => Ok(()),
            Some(0) if !Duration::from(rest.expiry).is_zero() => {
                line.declare(&marker).await?;
                line.declare(&queue).await?;
                match self.mark(&line, &member, rest).await? {
                    true => self.announce(&Note::Joined { member, capacity: rest.capacity }).await,
                    false => Ok(()),
                }
            }
            _ => self.lapse(member, rest.capacity).await,
        }
    }

    /// Ends a membership, unless it is added again meanwhile. The empty marker queue lingers.
    async fn lapse(&self, member: Member, capacity: u32) -> Outcome {
        self.unbind(&member).await?;
        self.announce(&Note::Left(member.clone())).await?;
        let line = self.connection.line().await?;
        if let Some(1..) = if_there(line.depth(&self.marker(&member)).await)? {
            self.bind(&line, &member).await?;
            self.announce(&Note::Joined { member, capacity }).await?;
        }
        Ok(())
    }

    /// Puts in the next marker, unless there is one.
    async fn mark(
        &self,
        line: &Line<'_>,
        member: &Member,
        membership: &Membership,
    ) -> Outcome<bool> {
        let expiry = Duration::from(membership.expiry);
        let step = expiry.min(self.names.linger / 2);
        let rest = Membership { expiry: (expiry - step).into(), ..membership.clone() };
        let letter =
            Letter::new(&member.namespace, Action::GroupAdd { membership: rest, restores: None });
        let properties = expiring(step).with_delivery_mode(PERSISTENT);
        line.put(&self.marker(member).name, &letter::encode(&letter, &[]), properties).await
    }

    /// Goes from the queue outwards, since an exchange lasts only while it leads somewhere.
    async fn bind(&self, line: &Line<'_>, member: &Member) -> Outcome {
        let (queue, group) =
            (self.queue(member), self.names.group(&member.namespace, &member.group).all);
        line.declare(&queue).await?;
        line.declare_fanout(&queue.name).await?;
        line.bind_queue(queue.name.as_str(), "", &queue.name).await?;
        line.declare_fanout(&group).await?;
        line.bind_exchange(group.as_str(), "", &queue.name).await?;
        line.bind_exchange(ENTRANCE, group.as_str(), &group).await
    }

    async fn unbind(&self, member: &Member) -> Outcome {
        let (to, from) =
            (self.queue(member).name, self.names.group(&member.namespace, &member.group).all);
        let (line, (key, options, arguments)) = (self.connection.line().await?, Default::default());
        if_there(line.exchange_unbind(to, from, key, options, arguments).await).map(drop)
    }

    fn queue(&self, member: &Member) -> Queue {
        self.names.queue(&member.namespace, &member.queue)
    }

    fn marker(&self, member: &Member) -> Queue {
        self.names.marker(&member.namespace, &member.group, &member.queue)
    }
}
