//! Named queues and broadcast groups. The module `ringport::groups` has the overview.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

mod broker;
mod client;
mod limits;
mod name;
#[allow(missing_docs, reason = "`spec/groups.md` describes the variants and their fields")]
mod protocol;
mod send_loop;

pub use self::broker::Broker;
#[doc(hidden)]
pub use self::client::LoopReader;
pub use self::client::{Client, ClientBuilder, Message};
pub use self::limits::Limits;
pub use self::protocol::{GroupInfo, Listing, QueueInfo, Tally};

/// All that `ringport-rabbitmq` uses of this crate beyond its public types. It is not stable.
///
/// A backend implements `StartsBackend` and `Backend`, and speaks the protocol to each client
/// itself. It is given a `LocalBroker` for what it keeps in this process.
#[doc(hidden)]
pub mod backend {
    pub use crate::broker::machine::{RelayedMessage, SessionId};
    pub use crate::broker::{Backend, LocalBroker, StartsBackend};
    pub use crate::limits::{ENTRY_WEIGHT, MAX_NAME};
    pub use crate::name::{check_name, process_of, stem_of};
    pub use crate::protocol::{
        Action, Answer, Hello, Life, Membership, MessageId, Notice, Order, OrderId, check_body,
        encode_item, max_listed,
    };
    pub use crate::send_loop::spawn_send_loop;
}

/// The name under which a server offers its broker.
pub const SERVICE: &str = "groups";
