//! Running a graph's jobs in other processes: on its peers, and on the workers that have registered.

mod peers;
mod workers;

pub(super) use self::peers::{OfferedJob, Peers};
pub(super) use self::workers::WorkerRegistry;
