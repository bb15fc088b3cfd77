//! A live, content-addressed computation that reruns only what changed.
//!
//! - A cell holds a checksum, and is void, pending or ready. When an edit returns, everything that
//!   it affects is pending or up to date, so nobody ever sees old and new values together.
//! - A [`Transformer`] runs at most once on inputs that mean the same, across cells, across edits
//!   and, with a folder, across processes.
//! - A job that nobody needs any more is cancelled after a grace period.
//! - Memory holds what the cells can reach, and a bounded cache of the rest.
//!
//! It does not find out what code reads: all that a transformer depends on must be its pins.
//!
//! ```
//! use ringport_graph::{Cell, Graph, Transformer};
//!
//! let graph = Graph::new();
//! graph.add("n", Cell::with(3))?;
//! let square = Transformer::function(|pins| Ok(pins.get::<i64>("n")?.pow(2).into()));
//! graph.add("square", square.input("n", "n"))?;
//! graph.add("stars", Transformer::shell("printf '*%.0s' $(seq $n) > RESULT").input("n", "square"))?;
//! assert_eq!(graph.get("stars")?.as_str()?, "*********");
//!
//! graph.set("n", -3)?;
//! graph.settle();
//! assert_eq!(graph.stats().ran, 3); // The square is the same, so the script has not run again.
//! # Ok::<(), ringport_wire::Error>(())
//! ```

mod data;
mod disk;
mod file;
mod handle;
mod job;
mod limits;
mod machine;
mod operation;
mod outage;
mod pins;
mod plan;
mod protocol;
mod remote;
mod run;
mod share;
mod shell;
mod status;
mod store;

pub use self::data::{Checksum, Content, Type, Value};
pub use self::file::{GraphFile, GraphFileOptions, Mount, Notice};
pub use self::handle::{Edit, Graph, GraphBuilder, Watch};
pub use self::pins::Pins;
pub use self::plan::{
    Cell, Input, Item, Macro, Plan, React, Reactor, Script, Structured, Transformer, Update,
};
pub use self::protocol::SERVICE;
pub use self::run::JOB_LOG;
pub use self::share::{Assignment, Client, Host, Worker};
pub use self::status::{Cause, CellInfo, Event, Reason, Role, Stats, Status};
#[cfg(feature = "redis")]
pub use self::store::Redis;
