//! The layers, on both links, with each side in a process of its own.

use ringport_test_support as support;

#[cfg(feature = "channel")]
mod channel;
#[cfg(feature = "graph")]
mod graph;
#[cfg(all(feature = "groups", feature = "cli"))]
mod groups;
#[cfg(feature = "compression")]
mod pipeline;
