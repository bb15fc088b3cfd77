//! What things are called in RabbitMQ, and how its queues are declared.

use std::time::Duration;

use lapin::types::{AMQPValue, FieldTable, ShortString};
use ring::digest::{SHA256, digest};
use ringport_groups::backend::process_of;

use super::RabbitMq;

/// Bytes of ringport's names that a name in RabbitMQ shows. AMQP allows 255 in all.
const MAX_SHOWN: usize = 160;
/// Bytes that may wait in one of RabbitMQ's queues, whatever its capacity.
const MAX_QUEUE_BYTES: i64 = 256 << 20;

#[derive(Debug)]
pub(super) struct Names {
    prefix: String,
    pub(super) linger: Duration,
}

/// A queue's declaration. All that are shared are durable, since RabbitMQ 4.3 allows no others.
#[derive(Debug)]
pub(super) struct QueueDeclaration {
    pub(super) name: ShortString,
    pub(super) ends_with_consumer: bool,
    pub(super) arguments: FieldTable,
}

/// A group's two fanout exchanges. Each is also the routing key that leads to it.
#[derive(Debug)]
pub(super) struct GroupExchanges {
    /// The exchange for regular members. As a routing key, it leads to both exchanges.
    pub(super) all: ShortString,
    /// The exchange for the queues of processes that have a member.
    pub(super) processes: ShortString,
}

impl Names {
    pub(super) fn new(options: &RabbitMq) -> Self {
        Self { prefix: options.prefix.clone(), linger: options.linger }
    }

    /// Where messages for `queue` wait. A regular queue's intermediate exchange has its name.
    pub(super) fn queue(&self, namespace: &str, queue: &str) -> QueueDeclaration {
        if let Some(process) = process_of(queue) {
            let queue = self.bounded(self.name("process", &[namespace, process]));
            return QueueDeclaration { ends_with_consumer: true, ..queue };
        }
        let queue = self.bounded(self.name("queue", &[namespace, queue]));
        self.with_dead_lettering(queue).with("x-max-priority", 1)
    }

    /// Checks that `name`, which a message gives, can be that of a regular queue with this prefix.
    pub(super) fn recognise_queue(&self, name: &[u8]) -> Option<ShortString> {
        let name = str::from_utf8(name).ok().filter(|name| !name.contains(char::is_control))?;
        let is_ours = name.strip_prefix(&self.prefix)?.starts_with(".queue.");
        ShortString::try_new(name).ok().filter(|_| is_ours)
    }

    /// The *marker queue* of a regular queue's membership, which lasts while this holds a message.
    pub(super) fn marker(&self, namespace: &str, group: &str, queue: &str) -> QueueDeclaration {
        let queue = self.bounded(self.name("marker", &[namespace, group, queue]));
        self.with_dead_lettering(queue).with("x-max-length", 1)
    }

    pub(super) fn dead_letters(&self) -> QueueDeclaration {
        self.bounded(format!("{}.dead-letters", self.prefix).into())
    }

    pub(super) fn group(&self, namespace: &str, group: &str) -> GroupExchanges {
        let [all, processes] =
            ["group", "group-processes"].map(|it| self.name(it, &[namespace, group]));
        GroupExchanges { all, processes }
    }

    /// One broker's own queue.
    pub(super) fn broker(&self, id: u64) -> ShortString {
        format!("{}.broker.{id:016x}", self.prefix).into()
    }

    /// The routing key that leads to every broker.
    pub(super) fn brokers(&self) -> ShortString {
        format!("{}.brokers", self.prefix).into()
    }

    /// Joins `parts` for people to read, and adds a digest of them. Joining and cutting can make
    /// different parts look the same, and the digest tells those apart.
    fn name(&self, kind: &str, parts: &[&str]) -> ShortString {
        let (shown, sum) = (parts.join("."), digest(&SHA256, parts.join("\0").as_bytes()));
        let sum = sum.as_ref()[..16].iter().fold(0, |sum, &byte| sum << 8 | u128::from(byte));
        let shown = ringport_common::text::truncate(&shown, MAX_SHOWN);
        format!("{}.{kind}.{shown}.{sum:032x}", self.prefix).into()
    }

    fn bounded(&self, name: ShortString) -> QueueDeclaration {
        QueueDeclaration { name, ends_with_consumer: false, arguments: FieldTable::default() }
            .with_text("x-queue-type", "classic")
            .with_text("x-overflow", "reject-publish")
            .with("x-max-length-bytes", MAX_QUEUE_BYTES)
            .with("x-expires", self.linger.as_millis() as i64)
    }

    /// Has what expires in `queue` go to the queue of dead letters.
    fn with_dead_lettering(&self, queue: QueueDeclaration) -> QueueDeclaration {
        queue
            .with_text("x-dead-letter-exchange", "")
            .with_text("x-dead-letter-routing-key", self.dead_letters().name.as_str())
    }
}

impl QueueDeclaration {
    fn with(mut self, key: &str, number: i64) -> Self {
        self.arguments.insert(key.into(), AMQPValue::LongLongInt(number));
        self
    }

    fn with_text(mut self, key: &str, text: &str) -> Self {
        self.arguments.insert(key.into(), AMQPValue::LongString(text.into()));
        self
    }
}

#[cfg(test)]
mod tests {
    use ringport_groups::backend::MAX_NAME;

    use super::*;
    use crate::options::MAX_PREFIX;

    fn names(prefix: &str) -> Names {
        Names { prefix: prefix.into(), linger: Duration::from_secs(1) }
    }

    #[test]
    fn the_longest_names_fit_in_a_short_string() {
        let (names, long) = (names(&"p".repeat(MAX_PREFIX)), "n".repeat(MAX_NAME));
        assert!(names.group(&long, &long).processes.as_str().len() <= 255);
        assert!(names.marker(&long, &long, &long).name.as_str().len() <= 255);
    }

    #[test]
    fn only_a_regular_queue_of_the_prefix_is_recognised() {
        let names = names("ours");
        let jobs = names.queue("asgi", "jobs").name;
        assert_eq!(names.recognise_queue(jobs.as_str().as_bytes()), Some(jobs));
        let too_long = format!("ours.queue.{}", "x".repeat(255));
        for name in ["", "amq.direct", "ours.group.a", "ours2.queue.a", "ours.queue.\0", &too_long]
        {
            assert_eq!(names.recognise_queue(name.as_bytes()), None, "{name}");
        }
    }
}
