//! What brokers say to each other: answers, news of memberships, and the two orders that concern
//! them all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lapin::options::QueueDeclareOptions;
use lapin::{Channel, Consumer};
use ringport_common::sync::lock;
use ringport_wire::{Code, Error};
use tokio::sync::mpsc;

use super::connection::{ENTRANCE, Outcome, ack, consume, if_there, in_time, next};
use super::letter::{self, Caller, Note, Request};
use super::{Bridge, log};
use ringport_groups::backend::limits::ENTRY_WEIGHT;
use ringport_groups::backend::name;
use ringport_groups::backend::protocol::{self, Answer};
use ringport_groups::{GroupInfo, Listing, QueueInfo};

/// How long every broker has to do its part of a listing or a flush.
const ROLL_CALL: Duration = Duration::from_secs(5);
/// The size of item that a broker's part of a listing is cut to.
const MAX_REPORT: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Calls {
    last: u64,
    /// Each gets an answer from each broker at most.
    open: BTreeMap<u64, mpsc::UnboundedSender<Answer>>,
}

/// A wait for answers.
pub(super) struct Call {
    bridge: Arc<Bridge>,
    id: u64,
    answers: mpsc::UnboundedReceiver<Answer>,
}

impl Call {
    pub(super) fn caller(&self) -> Caller {
        Caller { broker: self.bridge.id, call: self.id }
    }

    pub(super) async fn answer(&mut self) -> Outcome<Answer> {
        Ok(self.answers.recv().await.ok_or_else(Error::cancelled)?.into_result()?)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        lock(&self.bridge.calls).open.remove(&self.id);
    }
}

impl Bridge {
    /// Makes the broker's own queue, and asks the others for the memberships that they know.
    pub(super) async fn introduce(self: &Arc<Self>, channel: &Channel) -> Outcome<Consumer> {
        let (line, queue) = (self.connection.line().await?, self.names.broker(self.id));
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        line.queue_declare(queue.clone(), options, Default::default()).await?;
        line.bind_queue(ENTRANCE, self.names.brokers().as_str(), &queue).await?;
        self.announce(&Note::Call(self.call().caller(), Request::Recite)).await?;
        consume(channel, &queue, true).await
    }

    pub(super) fn call(self: &Arc<Self>) -> Call {
        let (mut calls, (sender, answers)) = (lock(&self.calls), mpsc::unbounded_channel());
        calls.last += 1;
        let id = calls.last;
        calls.open.insert(id, sender);
        Call { bridge: Arc::clone(self), id, answers }
    }

    pub(super) async fn answer(&self, caller: Caller, answer: Answer) -> Outcome {
        if caller.broker == self.id {
            self.take_answer(caller.call, answer);
            return Ok(());
        }
        self.write(caller.broker, &Note::Answer { call: caller.call, answer }).await
    }

    /// Tells every broker, this one included.
    pub(super) async fn announce(&self, note: &Note) -> Outcome {
        let (line, data) = (self.connection.line().await?, letter::encode(note, &[]));
        line.spread(&self.names.brokers(), &data, Default::default()).await
    }

    /// Returns when this broker has heard all that has been announced.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Outcome {
        let mut call = self.call();
        self.write(self.id, &Note::Call(call.caller(), Request::Sync)).await?;
        call.answer().await.map(drop)
    }

    pub(super) async fn read_notes(self: &Arc<Self>, mut consumer: Consumer) -> Outcome {
        loop {
            let delivery = next(&mut consumer).await?;
            match letter::decode(&delivery.data).map(|(note, _)| note) {
                Some(Note::Joined { member, capacity }) if member.is_valid() => {
                    lock(&self.ledger).join(member, capacity, Instant::now())
                }
                Some(Note::Left(member)) => lock(&self.ledger).leave(&member),
                Some(Note::Answer { call, answer }) => self.take_answer(call, answer),
                Some(Note::Call(caller, request)) => {
                    let bridge = Arc::clone(self);
                    // A flush waits for sessions, which may be waiting for a later note.
                    tokio::spawn(async move {
                        let answer = in_time(bridge.do_part(caller, request)).await;
                        let answer = answer.unwrap_or_else(|fault| Error::from(fault).into());
                        log(
                            "answer through RabbitMQ",
                            in_time(bridge.answer(caller, answer)).await,
                        );
                    });
                }
                Some(Note::Joined { .. }) | None => {}
            }
            ack(&delivery).await?;
        }
    }

    pub(super) async fn flush(self: &Arc<Self>, namespace: &str) -> Outcome {
        self.catch_up().await?;
        let members = lock(&self.ledger).members(|it| it.namespace == namespace);
        for (member, _) in members {
            self.discard(&member).await?;
            self.note_use(namespace, &member.queue, ROLL_CALL)?;
        }
        match self.roll_call(Request::Flush { namespace: namespace.into() }).await? {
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
    ) -> Outcome<Listing> {
        let (answers, is_whole) =
            self.roll_call(Request::List { namespace: namespace.into() }).await?;
        let mut all = Listing::default();
        all.is_partial = !is_whole;
        let (mut queues, mut groups) =
            (BTreeMap::<_, QueueInfo>::new(), BTreeMap::<_, GroupInfo>::new());
        let mut count = |name: String, members: u64, dropped: u64| {
            let group = groups.entry(name.clone()).or_insert(protocol::empty_group(name));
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
        let members = lock(&self.ledger).members(|it| it.namespace == namespace);
        for (member, _) in members {
            count(member.group, 1, 0);
            let idle = protocol::queue_info(member.queue.clone(), 0);
            queues.entry(member.queue).or_insert(idle);
        }
        let limit = protocol::max_listed(max_item);
        all.is_partial |= queues.len().max(groups.len()) > limit;
        all.queues = queues.into_values().take(limit).collect();
        all.groups = groups.into_values().take(limit).collect();
        Ok(all)
    }

    /// Returns the answers, and whether every broker gave one.
    async fn roll_call(self: &Arc<Self>, request: Request) -> Outcome<(Vec<Answer>, bool)> {
        // Every broker reads the dead letters.
        let brokers = self
            .connection
            .line()
            .await?
            .declare(&self.names.dead_letters())
            .await?
            .consumer_count();
        let (mut call, mut answers) = (self.call(), Vec::new());
        self.announce(&Note::Call(call.caller(), request)).await?;
        let deadline = tokio::time::Instant::now() + ROLL_CALL;
        for _ in 0..brokers {
            match tokio::time::timeout_at(deadline, call.answer()).await {
                Ok(answer) => answers.push(answer?),
                Err(_) => return Ok((answers, false)),
            }
        }
        Ok((answers, true))
    }

    async fn do_part(&self, caller: Caller, request: Request) -> Outcome<Answer> {
        match request {
            Request::Sync => {}
            Request::Recite => {
                let members = lock(&self.ledger).members(|_| caller.broker != self.id);
                for (member, capacity) in members {
                    self.write(caller.broker, &Note::Joined { member, capacity }).await?;
                }
            }
            Request::List { namespace } => {
                return self.report(&namespace).await.map(Answer::Listing);
            }
            Request::Flush { namespace } => self.empty(&namespace).await?,
        }
        Ok(Answer::Done)
    }

    /// The machine's queues and groups, and the regular queues that this broker has sent to.
    async fn report(&self, namespace: &str) -> Outcome<Listing> {
        let mut listing = self.local.update(|machine, _, _| machine.list(namespace, MAX_REPORT));
        let queues = lock(&self.ledger).queues(namespace);
        for name in queues.into_iter().filter(|queue| name::stem(queue).is_none()) {
            if listing.queues.len() >= MAX_REPORT / (2 * ENTRY_WEIGHT) {
                listing.is_partial = true;
                break;
            }
            let (line, queue) = (self.connection.line().await?, self.names.queue(namespace, &name));
            if let Some(depth @ 1..) = if_there(line.depth(&queue).await)? {
                listing.queues.push(protocol::queue_info(name, depth.into()));
            }
        }
        Ok(listing)
    }

    async fn empty(&self, namespace: &str) -> Outcome {
        let flush_sessions = || {
            let sessions = lock(&self.sessions);
            let theirs = sessions.values().filter(|inbox| inbox.namespace == namespace);
            theirs.map(|inbox| inbox.flush()).collect::<Vec<_>>()
        };
        // First, so that nothing is given back to a queue after it has been purged.
        for done in flush_sessions() {
            let _ = done.await;
        }
        let queues = lock(&self.ledger).queues(namespace);
        for queue in queues {
            let (line, queue) =
                (self.connection.line().await?, self.names.queue(namespace, &queue));
            if_there(line.queue_purge(queue.name, Default::default()).await)?;
        }
        // Again, since the clients are about to drop what they have been sent meanwhile.
        flush_sessions();
        self.local.update(|machine, _, wakeups| machine.flush(namespace, wakeups));
        Ok(())
    }

    /// A broker that has gone is not an error.
    async fn write(&self, broker: u64, note: &Note) -> Outcome {
        let (line, data) = (self.connection.line().await?, letter::encode(note, &[]));
        if_there(line.put(&self.names.broker(broker), &data, Default::default()).await).map(drop)
    }

    fn take_answer(&self, call: u64, answer: Answer) {
        lock(&self.calls).open.get(&call).map(|caller| caller.send(answer));
    }
}
