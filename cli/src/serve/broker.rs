//! The broker of queues and groups that `serve` hosts.

use ringport_endpoint::ServerBuilder;
use ringport_groups::{Broker, Limits, SERVICE};
use ringport_wire::{Code, Error, Result};

use crate::values::size;

#[derive(Debug, Default, clap::Args)]
#[command(next_help_heading = "Queues and groups")]
pub(super) struct BrokerOptions {
    #[cfg(feature = "amqp")]
    #[command(flatten)]
    rabbitmq: super::rabbitmq::RabbitMqOptions,

    /// Messages, memberships and names together [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    groups_memory: Option<usize>,

    /// Messages for the process-specific queues of one process [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    groups_process_memory: Option<usize>,
}

impl BrokerOptions {
    /// Adds the service `groups`. On a shared address without RabbitMQ it refuses every request,
    /// because a broker in one member's memory would reach only some of the clients.
    pub(super) fn add_service(
        &self,
        builder: ServerBuilder,
        is_shared: bool,
    ) -> Result<ServerBuilder> {
        let mut limits = Limits::default();
        limits.memory = self.groups_memory.unwrap_or(limits.memory);
        limits.process_memory = self.groups_process_memory.unwrap_or(limits.process_memory);
        #[cfg(feature = "amqp")]
        if let Some(broker) = self.rabbitmq.start(limits.clone())? {
            return Ok(builder.inline_service(SERVICE, broker.handler()));
        }
        if !is_shared {
            return Ok(builder.inline_service(SERVICE, Broker::new(limits)?.handler()));
        }
        let cause = "the members of a shared address have no queues in common; give them --groups \
                     amqp://..., or run the broker without --shared";
        Ok(builder.inline_service(SERVICE, move |_, responder| {
            responder.error(Error::new(Code::Invalid, cause))
        }))
    }
}
