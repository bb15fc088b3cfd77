//! One connection to RabbitMQ, and the few things that are asked of it.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Mutex;
use std::time::Duration;

use futures_core::Stream;
use lapin::message::Delivery;
use lapin::options::{
    BasicConsumeOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions,
};
use lapin::protocol::{AMQPErrorKind, AMQPSoftError};
use lapin::tcp::OwnedTLSConfig;
use lapin::types::{FieldTable, ShortString};
use lapin::{
    BasicProperties, Channel, Confirmation, ConnectionProperties, Consumer, ErrorKind, ExchangeKind,
};
use ringport_common::sync::lock;
use ringport_wire::{Code, Error};

use super::RabbitMq;
use super::names::QueueDeclaration;

/// RabbitMQ's own direct exchange. Unlike a group's it is always there to publish to.
pub(super) const DIRECT_EXCHANGE: &str = "amq.direct";
/// How long RabbitMQ, or another broker, has for one order.
pub(super) const OPERATION_TIMEOUT: Duration = Duration::from_secs(10);
/// AMQP channels that are kept for reuse.
const MAX_IDLE: usize = 32;
/// How often an operation is tried if RabbitMQ deletes an unused queue or exchange in the middle of
/// it.
const ATTEMPTS: usize = 8;

pub(super) type AmqpResult<T = ()> = Result<T, AmqpError>;

#[derive(Debug)]
pub(super) enum AmqpError {
    /// The queue or exchange is not there.
    Missing,
    /// The queue has another consumer.
    InExclusiveUse,
    Other(Error),
}

#[derive(Debug)]
pub(super) struct Connection {
    inner: lapin::Connection,
    idle: Mutex<Vec<Channel>>,
}

/// An AMQP channel with publisher confirms, which goes back to the connection's pool when it is
/// dropped. RabbitMQ closes a channel at any error, so whatever may fail uses one of these, and
/// never a channel that a consumer depends on.
pub(super) struct PooledChannel<'a> {
    channel: Channel,
    connection: &'a Connection,
}

impl Connection {
    pub(super) async fn open(options: &RabbitMq) -> AmqpResult<Self> {
        let tls = OwnedTLSConfig { cert_chain: options.authorities.clone(), ..Default::default() };
        let properties = ConnectionProperties::default().with_connection_name("ringport".into());
        let _reserved = ringport_ipc::host::ReservedStdio::hold();
        let (uri, runtime) = (options.uri.clone(), lapin::runtime::default_runtime()?);
        let inner =
            lapin::Connection::connect_uri_with_config(uri, properties, tls, runtime).await?;
        Ok(Self { inner, idle: Mutex::default() })
    }

    pub(super) async fn close(&self) -> AmqpResult {
        Ok(self.inner.close(200, "".into()).await?)
    }

    pub(super) async fn pooled_channel(&self) -> AmqpResult<PooledChannel<'_>> {
        if self.inner.status().blocked() {
            let cause = "RabbitMQ is full: it has raised its memory or disk alarm";
            return Err(Error::new(Code::Full, cause).into());
        }
        let idle = lock(&self.idle).pop();
        let channel = match idle {
            Some(channel) => channel,
            None => {
                let channel = self.inner.create_channel().await?;
                channel.confirm_select(Default::default()).await?;
                channel
            }
        };
        Ok(PooledChannel { channel, connection: self })
    }

    /// A channel on which each consumer is sent at most `ahead` messages that it has not settled.
    pub(super) async fn consumer_channel(&self, ahead: u16) -> AmqpResult<Channel> {
        let channel = self.inner.create_channel().await?;
        channel.basic_qos(ahead, Default::default()).await?;
        Ok(channel)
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

    /// Publishes to `queue`, waits for the confirmation, and returns whether the queue had room.
    pub(super) async fn publish_to_queue(
        &self,
        queue: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> AmqpResult<bool> {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        match self.basic_publish("".into(), queue.clone(), options, data, properties).await?.await?
        {
            Confirmation::Ack(Some(_returned)) => Err(AmqpError::Missing),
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
        let options = BasicPublishOptions::default();
        self.basic_publish(DIRECT_EXCHANGE.into(), key.clone(), options, data, properties)
            .await?
            .await?;
        Ok(())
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
        let mut idle = lock(&self.connection.idle);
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
    Ok(delivery.ok_or(AmqpError::Missing)??)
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
            Err(AmqpError::Missing) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

/// Turns `Missing` into `None`.
pub(super) fn ignore_missing<T>(outcome: Result<T, impl Into<AmqpError>>) -> AmqpResult<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(AmqpError::Missing) => Ok(None),
        outcome => outcome.map(Some),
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
            AMQPErrorKind::Soft(NOTFOUND) => return Self::Missing,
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
            AmqpError::Missing => Self::lost("a queue or exchange has gone from RabbitMQ"),
            AmqpError::InExclusiveUse => {
                Self::new(Code::Busy, "another client receives for that process")
            }
            AmqpError::Other(error) => error,
        }
    }
}
