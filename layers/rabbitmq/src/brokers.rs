//! What brokers say to each other: answers, news of memberships, and the two orders that concern
//! them all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lapin::options::QueueDeclareOptions;
use lapin::{Channel, Consumer};
use ringport_common::sync::lock;
use ringport_groups::backend::{Answer, ENTRY_WEIGHT, max_listed, stem_of};
use ringport_groups::{GroupInfo, Listing, QueueInfo};
use ringport_wire::{Code, Error};
use tokio::sync::mpsc;

use super::connection::{
    AmqpError, AmqpResult, DIRECT_EXCHANGE, ack, consume, ignore_missing, ignore_unavailable, next,
    with_timeout,
};
use super::envelope::{self, BrokerMessage, BrokerRequest, RegularMember, ReplyTo};
use super::{Bridge, log_failure};

/// How long every broker has to do its part of a listing or a flush.
const ALL_BROKERS_TIMEOUT: Duration = Duration::from_secs(5);
/// The same while they cannot be counted, when all of it has to be waited out.
const UNCOUNTED_BROKERS_TIMEOUT: Duration = Duration::from_secs(2);
/// Bytes that one broker's part of a listing is cut to.
const MAX_REPORT: usize = 1 << 20;

#[derive(Default)]
pub(super) struct PendingCalls {
    last: u64,
    /// By id. Each call gets at most one answer from each broker, which bounds its channel.
    open: BTreeMap<u64, mpsc::UnboundedSender<Answer>>,
}

/// A wait for answers from brokers. Answers that come after it is dropped are ignored.
pub(super) struct PendingCall {
    bridge: Arc<Bridge>,
    id: u64,
    answers: mpsc::UnboundedReceiver<Answer>,
}

impl PendingCall {
    pub(super) fn reply_to(&self) -> ReplyTo {
        ReplyTo { broker: self.bridge.id, call: self.id }
    }

    pub(super) async fn answer(&mut self) -> AmqpResult<Answer> {
        Ok(self.answers.recv().await.ok_or_else(Error::cancelled)?.into_result()?)
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        lock(&self.bridge.calls).open.remove(&self.id);
    }
}

impl Bridge {
    /// Makes the broker's own queue, and asks the others for the memberships that they know.
    pub(super) async fn open_broker_queue(
        self: &Arc<Self>,
        channel: &Channel,
    ) -> AmqpResult<Consumer> {
        let (amqp, queue) = (self.connection.pooled_channel().await?, self.names.broker(self.id));
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        amqp.queue_declare(queue.clone(), options, Default::default()).await?;
        amqp.bind_queue(DIRECT_EXCHANGE, self.names.brokers().as_str(), &queue).await?;
        let consumer = consume(channel, &queue, true).await?;
        match self.ask_for_memberships().await {
            // The broker must start all the same, since its receivers are what may end the alarm.
            Err(AmqpError::Alarm { .. }) => {
                let bridge = Arc::clone(self);
                tokio::spawn(async move {
                    bridge.connection.await_alarm(false).await;
                    log_failure("ask for memberships", bridge.ask_for_memberships().await);
                });
            }
            asked => asked?,
        }
        Ok(consumer)
    }

    async fn ask_for_memberships(self: &Arc<Self>) -> AmqpResult {
        let reply_to = self.start_call().reply_to();
        self.announce(&BrokerMessage::Request(reply_to, BrokerRequest::SendMemberships)).await
    }

    pub(super) fn start_call(self: &Arc<Self>) -> PendingCall {
        let (mut calls, (sender, answers)) = (lock(&self.calls), mpsc::unbounded_channel());
        calls.last += 1;
        let id = calls.last;
        calls.open.insert(id, sender);
        PendingCall { bridge: Arc::clone(self), id, answers }
    }

    pub(super) async fn answer(&self, reply_to: ReplyTo, answer: Answer) -> AmqpResult {
        if reply_to.broker == self.id {
            self.take_answer(reply_to.call, answer);
            return Ok(());
        }
        let answer = BrokerMessage::Answer { call: reply_to.call, answer };
        self.send_to_broker(reply_to.broker, &envelope::encode(&answer, &[])).await
    }

    /// Tells every broker, this one included.
    pub(super) async fn announce(&self, message: &BrokerMessage) -> AmqpResult {
        self.announce_encoded(&envelope::encode(message, &[])).await
    }

    /// Tells every broker of a membership that has this much `time_left`.
    pub(super) async fn announce_joined(
        &self,
        member: RegularMember,
        capacity: u32,
        time_left: Option<Duration>,
    ) -> AmqpResult {
        self.announce_encoded(&envelope::encode_joined(member, capacity, time_left)).await
    }

    async fn announce_encoded(&self, data: &[u8]) -> AmqpResult {
        self.connection.publish_by_key(&self.names.brokers(), data, Default::default()).await
    }

    /// Returns when this broker has heard all that has been announced.
    pub(super) async fn catch_up(self: &Arc<Self>) -> AmqpResult {
        let mut call = self.start_call();
        let request = BrokerMessage::Request(call.reply_to(), BrokerRequest::Sync);
        self.send_to_broker(self.id, &envelope::encode(&request, &[])).await?;
        call.answer().await.map(drop)
    }

    pub(super) async fn read_broker_messages(
        self: &Arc<Self>,
        mut consumer: Consumer,
    ) -> AmqpResult {
        loop {
            let delivery = next(&mut consumer).await?;
            match envelope::decode(&delivery.data) {
                Some((BrokerMessage::Joined { member, capacity }, rest)) if member.is_valid() => {
                    let time_left = envelope::decode_time_left(rest);
                    lock(&self.known).join(member, capacity, time_left, Instant::now())
                }
                Some((BrokerMessage::Left(member), _)) => lock(&self.known).leave(&member),
                Some((BrokerMessage::Answer { call, answer }, _)) => self.take_answer(call, answer),
                Some((BrokerMessage::Request(reply_to, request), _)) => {
                    let bridge = Arc::clone(self);
                    // A flush waits for sessions, which may be waiting for a later message here.
                    tokio::spawn(async move {
                        let answer = with_timeout(bridge.handle_request(reply_to, request)).await;
                        let answer = answer.unwrap_or_else(|error| Error::from(error).into());
                        log_failure(
                            "answer through RabbitMQ",
                            with_timeout(bridge.answer(reply_to, answer)).await,
                        );
                    });
                }
                Some((BrokerMessage::Joined { .. }, _)) | None => {}
            }
            ack(&delivery).await?;
        }
    }

    pub(super) async fn flush(self: &Arc<Self>, namespace: &str) -> AmqpResult {
        self.catch_up().await?;
        let members = lock(&self.known).members(|it| it.namespace == namespace);
        for (member, _) in members {
            self.discard_member(&member).await?;
            self.note_use(namespace, &member.queue, ALL_BROKERS_TIMEOUT)?;
        }
        match self.ask_all_brokers(BrokerRequest::Flush { namespace: namespace.into() }).await? {
            (_, true) => Ok(()),
            _ => {
                Err(Error::new(Code::TimedOut, "a broker has not done its part of the flush")
                    .into())
            }
        }
    }

    pub(super) async fn list(
        self: &Arc<Self>,
        namespace: &str,
        max_item: usize,
    ) -> AmqpResult<Listing> {
        let (answers, is_whole) =
            self.ask_all_brokers(BrokerRequest::List { namespace: namespace.into() }).await?;
        let mut all = Listing::default();
        all.is_partial = !is_whole;
        let (mut queues, mut groups) =
            (BTreeMap::<_, QueueInfo>::new(), BTreeMap::<_, GroupInfo>::new());
        let mut count = |name: String, members: u64, dropped: u64| {
            let group = groups.entry(name.clone()).or_default();
            group.name = name;
            (group.members, group.dropped) =
                (group.members.saturating_add(members), group.dropped.saturating_add(dropped));
        };
        for answer in answers {
            let Answer::Listing(part) = answer else { continue };
            all.is_partial |= part.is_partial;
            all.memory = all.memory.saturating_add(part.memory);
            all.dropped = all.dropped.saturating_add(part.dropped);
            all.expired = all.expired.saturating_add(part.expired);
            queues.extend(part.queues.into_iter().map(|queue| (queue.name.clone(), queue)));
            part.groups.into_iter().for_each(|it| count(it.name, it.members, it.dropped));
        }
        let members = lock(&self.known).members(|it| it.namespace == namespace);
        for (member, _) in members {
            count(member.group, 1, 0);
            let idle = queue_info(member.queue.clone(), 0);
            queues.entry(member.queue).or_insert(idle);
        }
        let limit = max_listed(max_item);
        all.is_partial |= queues.len().max(groups.len()) > limit;
        all.queues = queues.into_values().take(limit).collect();
        all.groups = groups.into_values().take(limit).collect();
        Ok(all)
    }

    /// Sends `request` to every broker. Returns the answers, and whether every broker gave one.
    async fn ask_all_brokers(
        self: &Arc<Self>,
        request: BrokerRequest,
    ) -> AmqpResult<(Vec<Answer>, bool)> {
        // Every broker reads the dead letters, so that queue has one consumer for each.
        let counted =
            self.connection.pooled_channel().await?.declare(&self.names.dead_letters()).await;
        let brokers = ignore_unavailable(counted)?.map(|queue| queue.consumer_count() as usize);
        let (mut call, mut answers) = (self.start_call(), Vec::new());
        self.announce(&BrokerMessage::Request(call.reply_to(), request)).await?;
        let time = brokers.map_or(UNCOUNTED_BROKERS_TIMEOUT, |_| ALL_BROKERS_TIMEOUT);
        let deadline = tokio::time::Instant::now() + time;
        while brokers != Some(answers.len()) {
            match tokio::time::timeout_at(deadline, call.answer()).await {
                Ok(answer) => answers.push(answer?),
                Err(_) => {
                    let is_whole = brokers.is_none() && !answers.is_empty();
                    return Ok((answers, is_whole));
                }
            }
        }
        Ok((answers, true))
    }

    async fn handle_request(
        &self,
        reply_to: ReplyTo,
        request: BrokerRequest,
    ) -> AmqpResult<Answer> {
        match request {
            BrokerRequest::Sync => {}
            BrokerRequest::SendMemberships => {
                let members = lock(&self.known).members(|_| reply_to.broker != self.id);
                for (member, known) in members {
                    let joined = envelope::encode_joined(
                        member,
                        known.capacity,
                        known.time_left(Instant::now()),
                    );
                    self.send_to_broker(reply_to.broker, &joined).await?;
                }
            }
            BrokerRequest::List { namespace } => {
                return self.list_locally(&namespace).await.map(Answer::Listing);
            }
            BrokerRequest::Flush { namespace } => self.flush_locally(&namespace).await?,
        }
        Ok(Answer::Done)
    }

    /// This broker's part of a listing: the machine's queues and groups, and the regular queues
    /// that it has sent to.
    async fn list_locally(&self, namespace: &str) -> AmqpResult<Listing> {
        let mut listing = self.local.update(|machine, _, _| machine.list(namespace, MAX_REPORT));
        let queues = lock(&self.known).queues(namespace);
        for name in queues.into_iter().filter(|queue| stem_of(queue).is_none()) {
            if listing.queues.len() >= MAX_REPORT / (2 * ENTRY_WEIGHT) {
                listing.is_partial = true;
                break;
            }
            let (amqp, queue) =
                (self.connection.pooled_channel().await?, self.names.queue(namespace, &name));
            if let Some(depth @ 1..) = ignore_unavailable(amqp.depth(&queue).await)? {
                listing.queues.push(queue_info(name, depth.into()));
            }
        }
        Ok(listing)
    }

    /// This broker's part of a flush.
    async fn flush_locally(&self, namespace: &str) -> AmqpResult {
        let flush_sessions = || {
            let sessions = lock(&self.sessions);
            let theirs = sessions.values().filter(|inbox| inbox.namespace == namespace);
            theirs.map(|inbox| inbox.flush()).collect::<Vec<_>>()
        };
        // First, so that nothing is given back to a queue after it has been purged.
        for done in flush_sessions() {
            let _ = done.await;
        }
        let queues = lock(&self.known).queues(namespace);
        for queue in queues {
            let (amqp, queue) =
                (self.connection.pooled_channel().await?, self.names.queue(namespace, &queue));
            ignore_unavailable(amqp.queue_purge(queue.name, Default::default()).await)?;
        }
        // Again, since the clients are about to drop what they have been sent meanwhile.
        flush_sessions();
        self.local.update(|machine, _, wakeups| machine.flush(namespace, wakeups));
        Ok(())
    }

    /// Sends an encoded message to one broker. It is no error if that broker has gone.
    async fn send_to_broker(&self, broker: u64, data: &[u8]) -> AmqpResult {
        let queue = self.names.broker(broker);
        ignore_missing(self.connection.publish_to_queue(&queue, data, Default::default()).await)
            .map(drop)
    }

    fn take_answer(&self, call: u64, answer: Answer) {
        lock(&self.calls).open.get(&call).map(|sender| sender.send(answer));
    }
}

/// `QueueInfo` is non-exhaustive, so this crate cannot write it as a literal.
fn queue_info(name: String, depth: u64) -> QueueInfo {
    let mut info = QueueInfo::default();
    (info.name, info.depth) = (name, depth);
    info
}
