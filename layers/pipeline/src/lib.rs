//! Stages that transform messages: outgoing ones in the order A, B, C, and incoming ones in reverse.
//!
//! - A [`Stage`] gets each message as soon as the stage before has finished it and all earlier
//!   ones. It may finish them in any order and on any thread; they come out in the order they went in.
//! - An error, or a panic, comes out behind the earlier messages and names its stage. What follows
//!   it is dropped, and the other direction goes on.
//! - Closing refuses new messages and lets the rest drain. Each stage is closed as soon as nothing
//!   more can reach it, and never while it works on a message.
//! - Each direction holds a bounded number of messages, and a refused one is handed back.
//!
//! A [`Pipeline`] does this for messages of any type. [`Stages`] puts one on each side of a session.
//!
//! ```
//! use ringport_pipeline::{Direction, Parallel, Pipeline};
//!
//! let pipeline = Pipeline::builder()
//!     .stage("add", Parallel::new(|n: i64| Ok(n + 1), |n| Ok(n - 1)))
//!     .stage("double", Parallel::new(|n: i64| Ok(n * 2), |n| Ok(n / 2)))
//!     .build();
//! pipeline.send(Direction::Outgoing, 4)?;
//! pipeline.send(Direction::Incoming, 10)?;
//! pipeline.close();
//! assert_eq!(pipeline.receive(Direction::Outgoing)?, Some(10));
//! assert_eq!(pipeline.receive(Direction::Incoming)?, Some(4));
//! pipeline.wait()?;
//! # Ok::<(), ringport_wire::Error>(())
//! ```

#[cfg(feature = "compression")]
pub mod compression;
mod handle;
mod machine;
mod negotiation;
mod parallel;
mod runner;
mod stage;

pub use ringport_wire::hook::Direction;

pub use self::handle::{Pipeline, PipelineBuilder, Refused};
pub use self::negotiation::{Kind, Setup, Stages};
pub use self::parallel::Parallel;
pub use self::stage::{Done, Stage};
