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
use super::names::Queue;

/// RabbitMQ's own direct exchange. Unlike a group's it is always there to publish to.
pub(super) const ENTRANCE: &str = "amq.direct";
/// How long RabbitMQ, or another broker, has for one order.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// Channels that are kept for reuse.
const MAX_IDLE: usize = 32;
/// Tries of something that the deletion of an unused queue or exchange can cross.
const ATTEMPTS: usize = 8;

pub(super) type Outcome<T = ()> = Result<T, Fault>;

#[derive(Debug)]
pub(super) enum Fault {
    /// The queue or exchange is not there.
    Missing,
    /// The queue has another consumer.
    Taken,
    Other(Error),
}

#[derive(Debug)]
pub(super) struct Connection {
    inner: lapin::Connection,
    idle: Mutex<Vec<Channel>>,
}

/// A channel with confirms, on loan. RabbitMQ closes a channel at any error, so one that others
/// depend on is never used for what may fail.
pub(super) struct Line<'a> {
    channel: Channel,
    home: &'a Connection,
}

impl Connection {
    pub(super) async fn open(options: &RabbitMq) -> Outcome<Self> {
        let tls = OwnedTLSConfig { cert_chain: options.authorities.clone(), ..Default::default() };
        let properties = ConnectionProperties::default().with_connection_name("ringport".into());
        let _reserved = ringport_ipc::host::ReservedStdio::hold();
        let (uri, runtime) = (options.uri.clone(), lapin::runtime::default_runtime()?);
        let inner =
            lapin::Connection::connect_uri_with_config(uri, properties, tls, runtime).await?;
        Ok(Self { inner, idle: Mutex::default() })
    }

    pub(super) async fn close(&self) -> Outcome {
        Ok(self.inner.close(200, "".into()).await?)
    }

    pub(super) async fn line(&self) -> Outcome<Line<'_>> {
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
        Ok(Line { channel, home: self })
    }

    /// A channel on which each consumer is sent at most `ahead` messages that it has not settled.
    pub(super) async fn consuming(&self, ahead: u16) -> Outcome<Channel> {
        let channel = self.inner.create_channel().await?;
        channel.basic_qos(ahead, Default::default()).await?;
        Ok(channel)
    }
}

impl Line<'_> {
    /// Makes the queue if need be, starts its linger anew, and tells its depth and consumers.
    pub(super) async fn declare(&self, queue: &Queue) -> Outcome<lapin::Queue> {
        let auto_delete = queue.ends_with_consumer;
        let options = QueueDeclareOptions { durable: true, auto_delete, ..Default::default() };
        Ok(self.queue_declare(queue.name.clone(), options, queue.arguments.clone()).await?)
    }

    /// The depth of a queue, which is not made.
    pub(super) async fn depth(&self, queue: &Queue) -> Outcome<u32> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        let found = self.queue_declare(queue.name.clone(), options, FieldTable::default()).await?;
        Ok(found.message_count())
    }

    /// Makes an exchange that goes with its last binding.
    pub(super) async fn declare_fanout(&self, name: &ShortString) -> Outcome {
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
    ) -> Outcome {
        let (options, arguments) = Default::default();
        Ok(self.queue_bind(queue.clone(), exchange.into(), key.into(), options, arguments).await?)
    }

    pub(super) async fn bind_exchange(&self, from: &str, key: &str, to: &ShortString) -> Outcome {
        let (options, arguments) = Default::default();
        Ok(self.exchange_bind(to.clone(), from.into(), key.into(), options, arguments).await?)
    }

    /// Returns, once the message is in `queue`, whether that had room.
    pub(super) async fn put(
        &self,
        queue: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> Outcome<bool> {
        let options = BasicPublishOptions { mandatory: true, ..Default::default() };
        match self.basic_publish("".into(), queue.clone(), options, data, properties).await?.await?
        {
            Confirmation::Ack(Some(_returned)) => Err(Fault::Missing),
            confirmation => Ok(confirmation.is_ack()),
        }
    }

    /// Returns once the message is in every queue that `key` leads to and that has room.
    pub(super) async fn spread(
        &self,
        key: &ShortString,
        data: &[u8],
        properties: BasicProperties,
    ) -> Outcome {
        let options = BasicPublishOptions::default();
        self.basic_publish(ENTRANCE.into(), key.clone(), options, data, properties).await?.await?;
        Ok(())
    }
}

impl Deref for Line<'_> {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        &self.channel
    }
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        let mut idle = lock(&self.home.idle);
        if self.channel.status().connected() && idle.len() < MAX_IDLE {
            idle.push(self.channel.clone());
        }
    }
}

pub(super) async fn consume(
    channel: &Channel,
    queue: &ShortString,
    exclusive: bool,
) -> Outcome<Consumer> {
    let options = BasicConsumeOptions { exclusive, ..Default::default() };
    Ok(channel.basic_consume(queue.clone(), "".into(), options, FieldTable::default()).await?)
}

/// The next delivery, or `Missing` once the consumer has been cancelled.
pub(super) async fn next(consumer: &mut Consumer) -> Outcome<Delivery> {
    let delivery = poll_fn(|context| Pin::new(&mut *consumer).poll_next(context)).await;
    Ok(delivery.ok_or(Fault::Missing)??)
}

pub(super) async fn ack(delivery: &Delivery) -> Outcome {
    Ok(delivery.acker.ack(Default::default()).await.map(drop)?)
}

/// Tries again if something that `attempt` has declared is deleted before it is used.
pub(super) async fn persist<T, F: Future<Output = Outcome<T>>>(
    attempt: impl Fn() -> F,
) -> Outcome<T> {
    for _ in 1..ATTEMPTS {
        match attempt().await {
            Err(Fault::Missing) => {}
            outcome => return outcome,
        }
    }
    attempt().await
}

/// For what may as well not be there.
pub(super) fn if_there<T>(outcome: Result<T, impl Into<Fault>>) -> Outcome<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(Fault::Missing) => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub(super) async fn in_time<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| {
        let cause = format!("no answer through RabbitMQ in {PATIENCE:?}");
        Err(Error::new(Code::TimedOut, cause).into())
    })
}

impl From<lapin::Error> for Fault {
    fn from(error: lapin::Error) -> Self {
        use AMQPSoftError::{ACCESSREFUSED, NOTFOUND};
        let ErrorKind::ProtocolError(refusal) = error.kind() else {
            return Error::new(Code::ConnectionLost, error.to_string()).into();
        };
        let words = refusal.get_message().as_str();
        let code = match refusal.kind() {
            AMQPErrorKind::Soft(NOTFOUND) => return Self::Missing,
            AMQPErrorKind::Soft(ACCESSREFUSED) if words.ends_with("in exclusive use") => {
                return Self::Taken;
            }
            AMQPErrorKind::Soft(_) if words.contains("message size") => Code::TooLarge,
            AMQPErrorKind::Soft(_) => Code::Invalid,
            AMQPErrorKind::Hard(_) => Code::ConnectionLost,
        };
        Error::new(code, format!("RabbitMQ says: {words}")).into()
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::lost("a queue or exchange has gone from RabbitMQ"),
            Fault::Taken => Self::new(Code::Busy, "another client receives for that process"),
            Fault::Other(error) => error,
        }
    }
}
