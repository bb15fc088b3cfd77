//! A session's orders: its worker puts them into an inbox, and a task carries them out in turn.

use std::collections::BTreeSet;
use std::sync::Arc;

use ringport_channel::{Channel, Event};
use ringport_common::sync::lock;
use ringport_groups::backend::{
    Action, Answer, ENTRY_WEIGHT, Hello, Notice, Order, OrderId, SessionId, check_body, check_name,
    process_of, spawn_send_loop, stem_of,
};
use ringport_wire::{Code, Error, Result, codec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::actions::Progress;
use super::connection::{AmqpError, AmqpResult, with_timeout};
use super::process::ProcessConsumer;
use super::receiver::RegularReceiver;
use super::{Bridge, log_failure};

/// Bytes of a session's orders that may be unfinished. Past this, more fail with `FULL`.
const MAX_UNFINISHED: usize = 64 << 20;
/// Bytes of unfinished orders of the kinds that have no answer. Past this, the session ends.
const MAX_UNANSWERED: usize = 16 << 20;

/// The way to a session's task. Its length is bounded by the permits that orders hold.
#[derive(Clone)]
pub(super) struct Inbox {
    pub(super) namespace: String,
    inputs: mpsc::UnboundedSender<Input>,
}

enum Input {
    Order(Order, Vec<u8>, OwnedSemaphorePermit),
    /// The task is to drop the messages that the session holds, and to wait until the machine has
    /// what is on its way to the session's processes. Then it drops the sender.
    Flush(oneshot::Sender<()>),
    End(Result<()>),
}

struct Session {
    bridge: Arc<Bridge>,
    id: SessionId,
    namespace: String,
    channel: Channel,
    receiver: RegularReceiver,
    claims: BTreeSet<String>,
    processes: JoinSet<AmqpResult>,
}

pub(super) fn start(bridge: Arc<Bridge>, hello: Hello, channel: Channel) -> Result<()> {
    let (namespace, process) = (hello.namespace.clone(), hello.process.clone());
    let id = bridge
        .local
        .update(|machine, now, wakeups| machine.open(hello, channel.max_item(), now, wakeups))?;
    let (sender, inputs) = mpsc::unbounded_channel();
    let inbox = Inbox { namespace: namespace.clone(), inputs: sender };
    lock(&bridge.sessions).insert(id, inbox.clone());
    let session = Session {
        receiver: RegularReceiver::new(Arc::clone(&bridge), id, namespace.clone()),
        bridge: Arc::clone(&bridge),
        id,
        namespace,
        channel: channel.clone(),
        claims: BTreeSet::new(),
        processes: JoinSet::new(),
    };
    bridge.runtime.spawn(session.run(process, inbox.clone(), inputs));
    let budgets = [MAX_UNFINISHED, MAX_UNANSWERED].map(|bytes| Arc::new(Semaphore::new(bytes)));
    channel.set_inline_callback(move |event| {
        let end = match event {
            Event::Item(item) => bridge.admit_order(id, &item, &inbox, &budgets).err().map(Err),
            Event::End(outcome) => Some(outcome),
        };
        // After a clean end, the machine keeps the session until the task has carried out the
        // earlier orders. After an error it is closed at once.
        if let Some(Err(cause)) = &end {
            bridge
                .local
                .update(|machine, _, wakeups| machine.close(id, Err(cause.clone()), wakeups));
        }
        if let Some(outcome) = end {
            inbox.push(Input::End(outcome));
        }
    })
}

impl Inbox {
    /// The future ends when the session has done its part of a flush.
    pub(super) fn flush(&self) -> oneshot::Receiver<()> {
        let (sender, done) = oneshot::channel();
        self.push(Input::Flush(sender));
        done
    }

    fn push(&self, input: Input) {
        let _ = self.inputs.send(input);
    }
}

impl Bridge {
    pub(super) fn refuse(&self, session: SessionId, queue: &str, error: &Error) {
        self.send_notice(session, Notice::refusal(queue, error));
    }

    /// Puts an order into the inbox, or has the machine settle a process-specific message. It runs
    /// on the session's worker, so it never waits. An error ends the session.
    fn admit_order(
        &self,
        id: SessionId,
        item: &[u8],
        inbox: &Inbox,
        budgets: &[Arc<Semaphore>; 2],
    ) -> Result<()> {
        let (order, body) = codec::decode_prefix(item).map_err(Error::protocol)?;
        let (budget, ticket) = match &order {
            Order::Ack { queue, .. } | Order::Release { queue, .. } if stem_of(queue).is_some() => {
                return self.pass_to_machine(id, order);
            }
            Order::AckAll { .. } => return self.pass_to_machine(id, order),
            Order::Ask { ticket, .. } => (&budgets[0], *ticket),
            _ => (&budgets[1], 0),
        };
        let weight = (ENTRY_WEIGHT + item.len()).min(MAX_UNFINISHED) as u32;
        let Ok(permit) = Arc::clone(budget).try_acquire_many_owned(weight) else {
            let full =
                Error::new(Code::Full, "the broker is full: too many orders wait for RabbitMQ");
            if ticket == 0 {
                return Err(full);
            }
            self.answer_order(id, ticket, Err(full.into()));
            return Ok(());
        };
        inbox.push(Input::Order(order, body.into(), permit));
        Ok(())
    }

    /// Has the machine carry out an order that has no body and no answer.
    fn pass_to_machine(&self, id: SessionId, order: Order) -> Result<()> {
        self.local
            .update(|machine, now, wakeups| machine.handle_order(id, order, &[], now, wakeups));
        Ok(())
    }

    /// Answers an order. The ticket 0, with which clients restore memberships, asks for no answer.
    fn answer_order(&self, session: SessionId, ticket: OrderId, outcome: AmqpResult<Answer>) {
        match outcome.map_err(Error::from) {
            Err(cause) if ticket == 0 => log_failure("restore a membership", Err(cause.into())),
            _ if ticket == 0 => {}
            outcome => self.send_notice(
                session,
                Notice::Answer { ticket, answer: outcome.unwrap_or_else(Answer::from) },
            ),
        }
    }

    fn send_notice(&self, session: SessionId, notice: Notice) {
        self.local.update(|machine, _, wakeups| machine.send_notice(session, notice, wakeups));
    }
}

impl Session {
    async fn run(
        mut self,
        process: String,
        inbox: Inbox,
        mut inputs: mpsc::UnboundedReceiver<Input>,
    ) {
        // The client is welcomed only when its process can be reached from everywhere.
        if let Err(error) = with_timeout(self.claim(&process)).await {
            return self.channel.close_with(error.into());
        }
        let (local, id) = (Arc::clone(&self.bridge.local), self.id);
        spawn_send_loop(self.channel.clone(), move |waker| {
            let item = local.next_item(id, waker);
            if let std::task::Poll::Ready(Err(cause)) = &item {
                inbox.push(Input::End(Err(cause.clone())));
            }
            item
        });
        let end = loop {
            let due = self.receiver.next_time();
            let step = tokio::select! {
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => self.receiver.handle_time().await,
                input = inputs.recv() => match input {
                    Some(Input::Order(order, body, permit)) => {
                        self.handle_order(order, &body, permit).await
                    }
                    Some(Input::Flush(_done)) => with_timeout(self.flush()).await,
                    Some(Input::End(outcome)) => break outcome,
                    None => break Ok(()),
                },
                (queue, event) = self.receiver.next_delivery() => {
                    with_timeout(self.receiver.handle_delivery(queue, event)).await
                }
                Some(end) = self.processes.join_next() => end.unwrap_or_else(|panic| Err(Error::failed(panic).into())),
            };
            if let Err(cause) = step.map_err(Error::from) {
                log_failure("go on with a session", Err(cause.clone().into()));
                break Err(cause);
            }
        };
        let is_clean = end.is_ok();
        if is_clean {
            // RabbitMQ deletes a process's queue with its consumer, so the machine takes what is
            // left in it, for the next client that claims the process.
            log_failure(
                "keep the messages of a process that has closed",
                with_timeout(self.sync()).await,
            );
        }
        self.processes.shutdown().await;
        self.bridge.local.update(|machine, _, wakeups| machine.close(id, end, wakeups));
        log_failure(
            "give messages back to RabbitMQ",
            with_timeout(self.receiver.close(is_clean)).await,
        );
    }

    /// Carries out an order. An error ends the session.
    async fn handle_order(
        &mut self,
        order: Order,
        body: &[u8],
        permit: OwnedSemaphorePermit,
    ) -> AmqpResult {
        match order {
            Order::Ask { ticket, action } => self.ask(ticket, action, body, permit).await,
            Order::Want { queues } => self.want(queues).await?,
            Order::Unwant { queues } => {
                for queue in queues {
                    with_timeout(self.receiver.unwant(&queue)).await?;
                }
            }
            Order::Ack { message, queue } => {
                with_timeout(self.receiver.settle(message, &queue, true)).await?
            }
            Order::Release { message, queue } => {
                with_timeout(self.receiver.settle(message, &queue, false)).await?
            }
            Order::AckAll { .. } | Order::Reading { .. } | Order::NotReading { .. } => {
                self.bridge.pass_to_machine(self.id, order)?
            }
        }
        Ok(())
    }

    /// Carries out an action and answers it. A wait for another broker is left to a task of its
    /// own, so that a slow broker holds up no other order.
    async fn ask(
        &self,
        ticket: OrderId,
        action: Action,
        body: &[u8],
        permit: OwnedSemaphorePermit,
    ) {
        let (bridge, id, namespace) = (Arc::clone(&self.bridge), self.id, self.namespace.clone());
        let (progress, max_item) = match with_timeout(self.start_action(&action, body)).await {
            Ok(Some(Progress::Done(answer))) => return bridge.answer_order(id, ticket, Ok(answer)),
            Err(error) => return bridge.answer_order(id, ticket, Err(error)),
            Ok(progress) => (progress, self.channel.max_item()),
        };
        tokio::spawn(async move {
            let outcome = match (progress, action) {
                (Some(Progress::Relayed(mut call)), _) => with_timeout(call.answer()).await,
                (_, Action::Flush) => {
                    with_timeout(bridge.flush(&namespace)).await.map(|()| Answer::Done)
                }
                _ => with_timeout(bridge.list(&namespace, max_item)).await.map(Answer::Listing),
            };
            bridge.answer_order(id, ticket, outcome);
            drop(permit);
        });
    }

    /// Does the part of an action that must keep its order. `None` means a flush or a listing, for
    /// which every broker has yet to be asked.
    async fn start_action(&self, action: &Action, body: &[u8]) -> AmqpResult<Option<Progress>> {
        let (bridge, namespace) = (&self.bridge, &self.namespace);
        check_body(body, self.channel.max_item())?;
        let (group, queue) = match action {
            Action::Send { queue, .. } => (None, queue),
            Action::GroupAdd { membership, .. } => (Some(&membership.group), &membership.queue),
            Action::GroupDiscard { group, queue } => (Some(group), queue),
            Action::GroupSend { group, life } => {
                let tally = bridge.group_send(namespace, group, *life, body).await?;
                return Ok(Some(Progress::Done(Answer::Tally(tally))));
            }
            Action::Sync => return self.sync().await.map(|()| Some(Progress::Done(Answer::Done))),
            Action::Flush | Action::List => return self.sync().await.map(|()| None),
        };
        group.map(|group| check_name("group", group)).transpose()?;
        bridge.act_on_queue(namespace, queue, action, body).await.map(Some)
    }

    async fn want(&mut self, queues: Vec<String>) -> AmqpResult {
        let mut regular = Vec::new();
        for queue in queues {
            let claimed = match (check_name("queue", &queue), process_of(&queue)) {
                (Err(invalid), _) => Err(invalid.into()),
                (Ok(()), Some(process)) => with_timeout(self.claim(process)).await,
                (Ok(()), None) => {
                    regular.push(queue);
                    continue;
                }
            };
            match claimed {
                Ok(()) => self.bridge.local.update(|machine, now, wakeups| {
                    machine.handle_order(
                        self.id,
                        Order::Want { queues: vec![queue] },
                        &[],
                        now,
                        wakeups,
                    )
                }),
                Err(error) => self.bridge.refuse(self.id, &queue, &error.into()),
            }
        }
        self.receiver.want(regular).await
    }

    async fn claim(&mut self, process: &str) -> AmqpResult {
        if !self.claims.contains(process) {
            let claimed =
                ProcessConsumer::claim(&self.bridge, self.id, &self.namespace, process).await?;
            self.processes.spawn(claimed.run());
            self.claims.insert(process.into());
        }
        Ok(())
    }

    /// Returns when the machine has everything that was in the queues of the session's processes. That
    /// takes a message, so in an alarm it returns at once.
    async fn sync(&self) -> AmqpResult {
        for process in &self.claims {
            let queue = format!("{process}!");
            match self.bridge.act_on_queue(&self.namespace, &queue, &Action::Sync, &[]).await {
                Ok(Progress::Relayed(mut call)) => drop(call.answer().await?),
                Ok(Progress::Done(_)) | Err(AmqpError::Alarm { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn flush(&mut self) -> AmqpResult {
        self.receiver.drop_holds().await?;
        self.sync().await
    }
}

/// This is also how a session ends when its connection does.
impl Drop for Session {
    fn drop(&mut self) {
        let lost = Error::lost("the broker has lost RabbitMQ");
        lock(&self.bridge.sessions).remove(&self.id);
        self.bridge
            .local
            .update(|machine, _, wakeups| machine.close(self.id, Err(lost.clone()), wakeups));
        if self.channel.state() != ringport_channel::State::Closed {
            self.channel.close_with(lost);
        }
    }
}
