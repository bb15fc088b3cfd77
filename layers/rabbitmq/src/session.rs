//! A session's orders: its worker puts them into an inbox, and a task carries them out in turn.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result, codec};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;

use super::actions::Progress;
use super::connection::{Outcome, in_time};
use super::process::Process;
use super::receiver::Receiver;
use super::{Bridge, log};
use ringport_channel::{Channel, Event};
use ringport_groups::backend::SessionId;
use ringport_groups::backend::courier;
use ringport_groups::backend::limits::ENTRY_WEIGHT;
use ringport_groups::backend::name;
use ringport_groups::backend::protocol::{Action, Answer, Hello, Notice, Order, Ticket};

/// Bytes of a session's orders that may be unfinished. Past this, more fail with `FULL`.
const MAX_UNFINISHED: usize = 64 << 20;
/// The same for orders that have no answer, past which the session ends.
const MAX_UNANSWERED: usize = 16 << 20;

/// Its length is bounded by the permits that orders hold.
#[derive(Clone)]
pub(super) struct Inbox {
    pub(super) namespace: String,
    inputs: mpsc::UnboundedSender<Input>,
}

enum Input {
    Order(Order, Vec<u8>, OwnedSemaphorePermit),
    /// Drop what is held, and let the machine have what is on its way. Then drop this.
    Flush(oneshot::Sender<()>),
    End(Result<()>),
}

struct Session {
    bridge: Arc<Bridge>,
    id: SessionId,
    namespace: String,
    channel: Channel,
    receiver: Receiver,
    claims: BTreeSet<String>,
    processes: JoinSet<Outcome>,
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
        receiver: Receiver::new(Arc::clone(&bridge), id, namespace.clone()),
        bridge: Arc::clone(&bridge),
        id,
        namespace,
        channel: channel.clone(),
        claims: BTreeSet::new(),
        processes: JoinSet::new(),
    };
    bridge.runtime.spawn(session.run(process, inbox.clone(), inputs));
    let rooms = [MAX_UNFINISHED, MAX_UNANSWERED].map(|bytes| Arc::new(Semaphore::new(bytes)));
    channel.set_inline_callback(move |event| {
        let end = match event {
            Event::Item(item) => bridge.hear(id, &item, &inbox, &rooms).err().map(Err),
            Event::End(outcome) => Some(outcome),
        };
        // The machine keeps the session until the task has come this far, unless that is hopeless.
        if let Some(Err(cause)) = &end {
            bridge
                .local
                .update(|machine, _, wakeups| machine.close(id, Err(cause.clone()), wakeups));
        }
        end.into_iter().for_each(|outcome| inbox.put(Input::End(outcome)));
    })
}

impl Inbox {
    /// The future ends when the session has done its part of a flush.
    pub(super) fn flush(&self) -> oneshot::Receiver<()> {
        let (sender, done) = oneshot::channel();
        self.put(Input::Flush(sender));
        done
    }

    fn put(&self, input: Input) {
        let _ = self.inputs.send(input);
    }
}

impl Bridge {
    pub(super) fn refuse(&self, session: SessionId, queue: &str, error: &Error) {
        self.tell(session, Notice::refusal(queue, error));
    }

    /// Runs on the session's worker, so it never waits. An error ends the session.
    fn hear(
        &self,
        id: SessionId,
        item: &[u8],
        inbox: &Inbox,
        rooms: &[Arc<Semaphore>; 2],
    ) -> Result<()> {
        let (order, body) = codec::decode_prefix(item).map_err(Error::protocol)?;
        let (room, ticket) = match &order {
            Order::Ack { queue, .. } | Order::Release { queue, .. }
                if name::stem(queue).is_some() =>
            {
                self.local
                    .update(|machine, now, wakeups| machine.obey(id, order, body, now, wakeups));
                return Ok(());
            }
            Order::Ask { ticket, .. } => (&rooms[0], *ticket),
            _ => (&rooms[1], 0),
        };
        let weight = (ENTRY_WEIGHT + item.len()).min(MAX_UNFINISHED) as u32;
        let Ok(permit) = Arc::clone(room).try_acquire_many_owned(weight) else {
            let full =
                Error::new(Code::Full, "the broker is full: too many orders wait for RabbitMQ");
            if ticket == 0 {
                return Err(full);
            }
            self.conclude(id, ticket, Err(full.into()));
            return Ok(());
        };
        inbox.put(Input::Order(order, body.into(), permit));
        Ok(())
    }

    fn conclude(&self, session: SessionId, ticket: Ticket, outcome: Outcome<Answer>) {
        match outcome.map_err(Error::from) {
            Err(cause) if ticket == 0 => log("restore a membership", Err(cause.into())),
            _ if ticket == 0 => {}
            outcome => self.tell(
                session,
                Notice::Answer { ticket, answer: outcome.unwrap_or_else(Answer::from) },
            ),
        }
    }

    fn tell(&self, session: SessionId, notice: Notice) {
        self.local.update(|machine, _, wakeups| machine.tell(session, notice, wakeups));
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
        if let Err(fault) = in_time(self.claim(&process)).await {
            return self.channel.close_with(fault.into());
        }
        let (local, id) = (Arc::clone(&self.bridge.local), self.id);
        courier::start(self.channel.clone(), move |waker| {
            let item = lock(&local.state).machine.next_item(id, Instant::now(), waker);
            if let std::task::Poll::Ready(Err(cause)) = &item {
                inbox.put(Input::End(Err(cause.clone())));
            }
            item
        });
        let end = loop {
            let step = tokio::select! {
                input = inputs.recv() => match input {
                    Some(Input::Order(order, body, permit)) => self.obey(order, &body, permit).await,
                    Some(Input::Flush(_done)) => in_time(self.flush()).await,
                    Some(Input::End(outcome)) => break outcome,
                    None => break Ok(()),
                },
                (queue, event) = self.receiver.arrival() => in_time(self.receiver.accept(queue, event)).await,
                Some(end) = self.processes.join_next() => end.unwrap_or_else(|panic| Err(Error::failed(panic).into())),
            };
            if let Err(cause) = step.map_err(Error::from) {
                log("go on with a session", Err(cause.clone().into()));
                break Err(cause);
            }
        };
        let is_clean = end.is_ok();
        if is_clean {
            // A process's queue goes with its consumer, so the machine takes the rest for a successor.
            log("keep the messages of a process that has closed", in_time(self.sync()).await);
        }
        self.processes.shutdown().await;
        self.bridge.local.update(|machine, _, wakeups| machine.close(id, end, wakeups));
        log("give messages back to RabbitMQ", in_time(self.receiver.close(is_clean)).await);
    }

    /// An error ends the session.
    async fn obey(&mut self, order: Order, body: &[u8], permit: OwnedSemaphorePermit) -> Outcome {
        match order {
            Order::Ask { ticket, action } => self.ask(ticket, action, body, permit).await,
            Order::Want { queues } => self.want(queues).await?,
            Order::Unwant { queues } => {
                for queue in queues {
                    in_time(self.receiver.unwant(&queue)).await?;
                }
            }
            Order::Ack { message, queue } => {
                in_time(self.receiver.settle(message, &queue, true)).await?
            }
            Order::Release { message, queue } => {
                in_time(self.receiver.settle(message, &queue, false)).await?
            }
        }
        Ok(())
    }

    /// What waits for another broker is left to a task, so that a slow one holds up nothing else.
    async fn ask(&self, ticket: Ticket, action: Action, body: &[u8], permit: OwnedSemaphorePermit) {
        let (bridge, id, namespace) = (Arc::clone(&self.bridge), self.id, self.namespace.clone());
        let (progress, max_item) = match in_time(self.act(&action, body)).await {
            Ok(Some(Progress::Done(answer))) => return bridge.conclude(id, ticket, Ok(answer)),
            Err(fault) => return bridge.conclude(id, ticket, Err(fault)),
            Ok(progress) => (progress, self.channel.max_item()),
        };
        tokio::spawn(async move {
            let outcome = match (progress, action) {
                (Some(Progress::Relayed(mut call)), _) => in_time(call.answer()).await,
                (_, Action::Flush) => {
                    in_time(bridge.flush(&namespace)).await.map(|()| Answer::Done)
                }
                _ => in_time(bridge.list(&namespace, max_item)).await.map(Answer::Listing),
            };
            bridge.conclude(id, ticket, outcome);
            drop(permit);
        });
    }

    /// `None` is for what every broker has a part in.
    async fn act(&self, action: &Action, body: &[u8]) -> Outcome<Option<Progress>> {
        let (bridge, namespace) = (&self.bridge, &self.namespace);
        ringport_groups::backend::protocol::check_body(body, self.channel.max_item())?;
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
        group.map(|group| name::check("group", group)).transpose()?;
        bridge.address(namespace, queue, action, body).await.map(Some)
    }

    async fn want(&mut self, queues: Vec<String>) -> Outcome {
        let mut regular = Vec::new();
        for queue in queues {
            let claimed = match (name::check("queue", &queue), name::process(&queue)) {
                (Err(invalid), _) => Err(invalid.into()),
                (Ok(()), Some(process)) => in_time(self.claim(process)).await,
                (Ok(()), None) => {
                    regular.push(queue);
                    continue;
                }
            };
            match claimed {
                Ok(()) => self.bridge.local.update(|machine, now, wakeups| {
                    machine.obey(self.id, Order::Want { queues: vec![queue] }, &[], now, wakeups)
                }),
                Err(fault) => self.bridge.refuse(self.id, &queue, &fault.into()),
            }
        }
        self.receiver.want(regular).await
    }

    async fn claim(&mut self, process: &str) -> Outcome {
        if !self.claims.contains(process) {
            let claimed = Process::claim(&self.bridge, self.id, &self.namespace, process).await?;
            self.processes.spawn(claimed.run());
            self.claims.insert(process.into());
        }
        Ok(())
    }

    /// Returns when the machine has everything that was in the queues of the session's processes.
    async fn sync(&self) -> Outcome {
        for process in &self.claims {
            let queue = format!("{process}!");
            if let Progress::Relayed(mut call) =
                self.bridge.address(&self.namespace, &queue, &Action::Sync, &[]).await?
            {
                call.answer().await?;
            }
        }
        Ok(())
    }

    async fn flush(&mut self) -> Outcome {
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
