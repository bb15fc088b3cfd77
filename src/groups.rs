//! Named queues and broadcast groups, shared between processes through a [`Broker`].
//!
//! - A message is received at most once, and those of one sender to one queue in order.
//! - A queue has a capacity, and a message an expiry. Until it has been received, a message holds
//!   its place and its expiry, wherever it is.
//! - A group is a set of queues. A broadcast crosses to each process once, whatever its members.
//! - A queue or group exists only while something is in it. Nothing is kept on disk.
//!
//! | name | kind of queue |
//! |---|---|
//! | `jobs` | regular: any number of receivers take turns |
//! | `reply?Xy12` | single-reader: made up by [`Client::new_queue`], for one receiver |
//! | `socket.P!Xy12` | process-specific: sent ahead to the process `P`, which alone receives |
//!
//! ```
//! use ringport::groups::{self, Broker};
//! # use ringport::Server;
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let address = &folder.path().join("broker").display().to_string();
//! let broker = Broker::new(groups::Limits::default())?;
//! let server = Server::builder().inline_service(groups::SERVICE, broker.handler()).listen(address)?;
//!
//! let client = groups::Client::connect(server.address())?;
//! let socket = client.new_queue("socket!")?;
//! client.group_add("lobby", &socket)?;
//! client.group_send("lobby", "hello")?;
//! assert_eq!(client.receive(&[&socket])?.body(), b"hello");
//! # Ok::<(), ringport::Error>(())
//! ```

pub use ringport_groups::{
    Broker, Client, ClientBuilder, GroupInfo, Limits, Listing, Message, QueueInfo, SERVICE, Tally,
};
#[cfg(feature = "amqp")]
pub use ringport_rabbitmq::RabbitMq;
