//! What the fuzz targets share: a small server, and ways to make a peer of the fuzzer's bytes.
//!
//! Whatever the peer does, nothing may panic, and once it has gone its session must become vacant
//! and hold no memory.

mod input;
mod live;
mod services;
mod session;
mod stream;

pub use input::Input;
pub use live::{Live, examples};
pub use session::{RING_SIZE, Session, TOKEN};
pub use stream::{Bytestream, socket_pair};
