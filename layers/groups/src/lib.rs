//! Named queues and broadcast groups. The module `ringport::groups` has the overview.
//!
//! This crate is a part of `ringport`. Depend on that one: only what it re-exports is stable.

#[allow(missing_docs, missing_debug_implementations, reason = "parts are public only for backends")]
mod broker;
mod client;
mod courier;
mod limits;
#[allow(missing_docs, clippy::len_without_is_empty, reason = "it is public only for backends")]
mod name;
#[allow(missing_docs, missing_debug_implementations, reason = "parts are public only for backends")]
mod protocol;

pub use self::broker::Broker;
pub use self::client::{Client, ClientBuilder, Message};
pub use self::limits::Limits;
pub use self::protocol::{GroupInfo, Listing, QueueInfo, Tally};

/// What a backend in another crate is built from.
#[doc(hidden)]
pub mod backend {
    pub use crate::broker::machine::{Parcel, SessionId};
    pub use crate::broker::{Backend, Shared, StartsBackend};

    pub mod courier {
        pub use crate::courier::start;
    }
    pub mod limits {
        pub use crate::limits::{ENTRY_WEIGHT, MAX_NAME};
    }
    pub mod name {
        pub use crate::name::*;
    }
    pub mod protocol {
        pub use crate::protocol::*;
    }
}

/// The name under which a server offers its broker.
pub const SERVICE: &str = "groups";
