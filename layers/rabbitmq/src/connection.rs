//! A broker's connection to RabbitMQ, and the few things that are asked of it.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::sync::Mutex;
use std::time::Duration;

use futures_core::Stream;
use lapin::message::Delivery;
use lapin::options::{
    BasicConsumeOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions,
};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, Consumer, ErrorKind, Event, ExchangeKind};
use ringport_common::sync::lock;
use ringport_wire::{Code, Error};

use super::RabbitMq;
use super::dial::dial;
use super::names::QueueDeclaration;

/// RabbitMQ's own direct exchange. Unlike a group's it is always there to publish to.
pub(super) const DIRECT_EXCHANGE: &str = "amq.direct";
/// How long RabbitMQ, or another broker, has for one order.
pub(super) const OPERATION_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a wait looks at whether there is an alarm.
const ALARM_POLL: Duration = Duration::from_millis(50);
/// The words of a consumer's end, for which RabbitMQ gives none.
pub(super) const CANCELLED: &str = "the consumer was cancelled";
/// AMQP channels that are kept for reuse.
const MAX_IDLE: usize = 32;
/// How often an operation is tried if RabbitMQ deletes an unused queue or exchange in the middle of
/// it.
const ATTEMPTS: usize = 8;

pub(super) type AmqpResult<T = ()> = Result<T, AmqpError>;

#[derive(Debug)]
pub(super) enum AmqpError {
    /// The queue or exchange is not there. It has RabbitMQ's words.
    Missing(String),
    /// The queue is on a node of the cluster that is down. It has RabbitMQ's words.
    NodeDown(String),
    /// The queue has another consumer.
    InExclusiveUse,
    /// RabbitMQ takes no messages. One that `is_sent` is taken when the alarm ends.
    Alarm {
        is_sent: bool,
    },
    Other(Error),
}

/// In an alarm, RabbitMQ stops reading from a connection as soon as that publishes. So whatever else is
/// asked of it, and above all what empties its queues, has a connection of its own.
#[derive(Debug)]
pub(super) struct Connection {
    receiving: ChannelPool,
    publishing: ChannelPool,
}

#[derive(Debug)]
struct ChannelPool {
    connection: lapin::Connection,
    idle: Mutex<Vec<Channel>>,
    /// Whether its channels have publisher confirms.
    confirms: bool,
}

/// An AMQP channel that goes back to its pool when it is dropped. RabbitMQ closes a channel at any error,
/// so whatever may fail uses one of these, and never a channel that a consumer depends on.
pub(super) struct PooledChannel<'a> {
    channel: Channel,
    pool: &'a ChannelPool,
}

impl Connection {
    pub(super) async fn open(options: &RabbitMq) -> AmqpResult<Self> {
        let pool =
            |connection, confirms| ChannelPool { connection, idle: Mutex::default(), confirms };
        let receiving = pool(dial(options, "ringport").await?, false);
        Ok(Self { receiving, publishing: pool(dial(options, "ringport, publishing").await?, true) })
    }

    pub(super) async fn close(&self) {
        let [receiving, publishing] =
            [&self.receiving, &self.publishing].map(|it| it.connection.close(200, "".into()));
        let _ = tokio::join!(receiving, publishing);
    }

    /// Resolves when the connection for publishing has ended. The other one's consumers tell of its end.
    pub(super) async fn publishing_ended(&self) -> AmqpError {
        let connection = &self.publishing.connection;
        let mut events = pin!(connection.events_listener());
        while let Some(event) = poll_fn(|context| events.as_mut().poll_next(context)).await {
            match event {
                Event::Error(cause) if !connection.status().connected() => return cause.into(),
                _ => {}
            }
        }
        Error::lost("the connection for publishing has ended").into()
    }

    /// A channel for anything but publishing.
    pub(super) async fn pooled_channel(&self) -> AmqpResult<PooledChannel<'_>> {
        self.receiving.take().await
    }

    /// A channel on which each consumer is sent at most `ahead` messages that it has not settled.
    pub(super) async fn consumer_channel(&self, ahead: u16) -> AmqpResult<Channel> {
        let channel = self.receiving.connection.create_channel().await?;
        channel.basic_qos(ahead, Default::default()).await?;
        Ok(channel)
    }

    /// Fails if RabbitMQ is known to take no messages.
    pub(super) fn check_alarm(&self) -> AmqpResult {
        match self.publishing.connection.status().blocked() {
            true => Err(AmqpError::Alarm { is_sent: false }),
            false => Ok(()),
        }
    }

    /// Resolves when there is an alarm, if one `is_awaited`, or else when there is none.
    pub(super) async fn await_alarm(&self, is_awaited: bool) {
        while self.check_alarm().is_err() != is_awaited {
            tokio::time::sleep(ALARM_POLL).await;
        }
    }

    /// Publishes to `queue`, waits for the confirmation, and returns whether the queue had room.
    pub(super) async fn publish_to_queue(
        &self,
        queue: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> AmqpResult<bool> {
        self.unless_alarm(self.publish_through_alarm(queue, data, properties)).await
    }

    /// Like [`Connection::publish_to_queue`], and waits for the end of any alarm.
    pub(super) async fn publish_through_alarm(
        &self,
        queue: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> AmqpResult<bool> {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        let amqp = self.publishing.take().await?;
        match amqp.basic_publish("".into(), queue.clone(), options, data, properties).await?.await?
        {
            Confirmation::Ack(Some(returned)) => {
                Err(AmqpError::Missing(returned.reply_text.to_string()))
            }
            confirmation => Ok(confirmation.is_ack()),
        }
    }

    /// Returns once the message is in every queue that `key` leads to and that has room.
    pub(super) async fn publish_by_key(
        &self,
        key: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> AmqpResult {
        self.unless_alarm(async {
            let (amqp, options) = (self.publishing.take().await?, BasicPublishOptions::default());
            amqp.basic_publish(DIRECT_EXCHANGE.into(), key.clone(), options, data, properties)
                .await?
                .await?;
            Ok(())
        })
        .await
    }

    /// RabbitMQ tells of an alarm only after the first message that meets it.
    async fn unless_alarm<T>(&self, publish: impl Future<Output = AmqpResult<T>>) -> AmqpResult<T> {
        self.check_alarm()?;
        tokio::select! {
            biased;
            outcome = publish => outcome,
            () = self.await_alarm(true) => Err(AmqpError::Alarm { is_sent: true }),
        }
    }
}

impl ChannelPool {
    async fn take(&self) -> AmqpResult<PooledChannel<'_>> {
        let idle = std::iter::from_fn(|| lock(&self.idle).pop()).find(|it| it.status().connected());
        let channel = match idle {
            Some(channel) => channel,
            None => {
                let channel = self.connection.create_channel().await?;
                if self.confirms {
                    channel.confirm_select(Default::default()).await?;
                }
                channel
            }
        };
        Ok(PooledChannel { channel, pool: self })
    }
}

impl PooledChannel<'_> {
    /// Makes the queue if need be, starts its linger anew, and tells its depth and consumers.
    pub(super) async fn declare(&self, queue: &QueueDeclaration) -> AmqpResult<lapin::Queue> {
        let auto_delete = queue.ends_with_consumer;
        let options = QueueDeclareOptions { durable: true, auto_delete, ..Default::default() };
        Ok(self.queue_declare(queue.name.clone(), options, queue.arguments.clone()).await?)
    }

    /// The depth of a queue. It fails with `Missing` rather than make the queue.
    pub(super) async fn depth(&self, queue: &QueueDeclaration) -> AmqpResult<u32> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let found = self.queue_declare(queue.name.clone(), options, FieldTable::default()).await?;
        Ok(found.message_count())
    }

    /// Makes a fanout exchange that RabbitMQ deletes with its last binding.
    pub(super) async fn declare_fanout(&self, name: &ShortString) -> AmqpResult {
        let options =
            ExchangeDeclareOptions { durable: true, auto_delete: true, ..Default::default() };
        let kind = ExchangeKind::Fanout;
        Ok(self.exchange_declare(name.clone(), kind, options, FieldTable::default()).await?)
    }

    pub(super) async fn bind_queue(
        &self,
        exchange: &str,
        key: &str,
        queue: &ShortString,
    ) -> AmqpResult {
        let (options, arguments) = Default::default();
        Ok(self.queue_bind(queue.clone(), exchange.into(), key.into(), options, arguments).await?)
    }

    pub(super) async fn bind_exchange(
        &self,
        from: &str,
        key: &str,
        to: &ShortString,
    ) -> AmqpResult {
        let (options, arguments) = Default::default();
        Ok(self.exchange_bind(to.clone(), from.into(), key.into(), options, arguments).await?)
    }
}

impl Deref for PooledChannel<'_> {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        &self.channel
    }
}

impl Drop for PooledChannel<'_> {
    fn drop(&mut self) {
        let mut idle = lock(&self.pool.idle);
        if self.channel.status().connected() && idle.len() < MAX_IDLE {
            idle.push(self.channel.clone());
        }
    }
}

pub(super) async fn consume(
    channel: &Channel,
    queue: &ShortString,
    exclusive: bool,
) -> AmqpResult<Consumer> {
    let options = BasicConsumeOptions { exclusive, ..Default::default() };
    Ok(channel.basic_consume(queue.clone(), "".into(), options, FieldTable::default()).await?)
}

/// The next delivery, or `Missing` once the consumer has been cancelled.
pub(super) async fn next(consumer: &mut Consumer) -> AmqpResult<Delivery> {
    let delivery = poll_fn(|context| Pin::new(&mut *consumer).poll_next(context)).await;
    Ok(delivery.ok_or_else(|| AmqpError::Missing(CANCELLED.into()))??)
}

pub(super) async fn ack(delivery: &Delivery) -> AmqpResult {
    Ok(delivery.acker.ack(Default::default()).await.map(drop)?)
}

/// Tries again if something that `attempt` has declared is deleted before it is used.
pub(super) async fn retry_if_missing<T, F: Future<Output = AmqpResult<T>>>(
    attempt: impl Fn() -> F,
) -> AmqpResult<T> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(AmqpError::Missing(_)) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

/// Turns `Missing` into `None`.
pub(super) fn ignore_missing<T>(outcome: Result<T, impl Into<AmqpError>>) -> AmqpResult<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(AmqpError::Missing(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Turns `Missing` and `NodeDown` into `None`.
pub(super) fn ignore_unavailable<T>(
    outcome: Result<T, impl Into<AmqpError>>,
) -> AmqpResult<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(AmqpError::NodeDown(_)) => Ok(None),
        outcome => ignore_missing(outcome),
    }
}

pub(super) async fn with_timeout<T>(work: impl Future<Output = AmqpResult<T>>) -> AmqpResult<T> {
    tokio::time::timeout(OPERATION_TIMEOUT, work).await.unwrap_or_else(|_| {
        let cause = format!("no answer through RabbitMQ in {OPERATION_TIMEOUT:?}");
        Err(Error::new(Code::TimedOut, cause).into())
    })
}

impl From<lapin::Error> for AmqpError {
    fn from(error: lapin::Error) -> Self {
        use AMQPSoftError::{ACCESSREFUSED, NOTFOUND};
        let ErrorKind::ProtocolError(refusal) = error.kind() else {
            return Error::new(Code::ConnectionLost, error.to_string()).into();
        };
        let text = refusal.get_message().as_str();
        let code = match refusal.kind() {
            // RabbitMQ has one code for both, and several texts for a queue that it cannot reach.
            AMQPErrorKind::Soft(NOTFOUND) if text.starts_with("NOT_FOUND - no ") => {
                return Self::Missing(text.into());
            }
            AMQPErrorKind::Soft(NOTFOUND) => return Self::NodeDown(text.into()),
            AMQPErrorKind::Soft(ACCESSREFUSED) if text.ends_with("in exclusive use") => {
                return Self::InExclusiveUse;
            }
            AMQPErrorKind::Soft(_) if text.contains("message size") => Code::TooLarge,
            AMQPErrorKind::Soft(_) => Code::Invalid,
            AMQPErrorKind::Hard(_) => Code::ConnectionLost,
        };
        Error::new(code, format!("RabbitMQ says: {text}")).into()
    }
}

impl From<Error> for AmqpError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<AmqpError> for Error {
    fn from(error: AmqpError) -> Self {
        match error {
            AmqpError::Missing(words) => Self::lost(format_args!("RabbitMQ says: {words}")),
            AmqpError::NodeDown(words) => {
                Self::new(Code::Unreachable, format!("RabbitMQ says: {words}"))
            }
            AmqpError::Alarm { is_sent: false } => {
                Self::new(Code::Full, "RabbitMQ is full: it has raised its memory or disk alarm")
            }
            AmqpError::Alarm { is_sent: true } => Self::new(
                Code::TimedOut,
                "RabbitMQ has raised its memory or disk alarm, and may take the order when that ends",
            ),
            AmqpError::InExclusiveUse => {
                Self::new(Code::Busy, "another client receives for that process")
            }
            AmqpError::Other(error) => error,
        }
    }
}
