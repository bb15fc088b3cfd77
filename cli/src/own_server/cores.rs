//! Giving the client and the server a core each, so that timings do not depend on the scheduler.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Two cores. The thread that took them runs on the first until this is dropped.
pub(crate) struct Cores {
    pub(crate) client: usize,
    pub(crate) server: usize,
    allowed: CpuSet,
}

impl Cores {
    /// The first two cores that this thread may use, if it has two and may be pinned.
    pub(super) fn take() -> Option<Self> {
        let allowed = sched_getaffinity(THIS_THREAD).ok()?;
        let mut cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
        let (client, server) = (cores.next()?, cores.next()?);
        pin(client).ok().map(|()| Self { client, server, allowed })
    }

    /// Where the two processes run, as the end of a sentence.
    pub(crate) fn describe(cores: Option<&Self>) -> String {
        cores.map_or("not pinned to a core each".into(), |Self { client, server, .. }| {
            format!("client on core {client}, server on core {server}")
        })
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.allowed);
    }
}

/// Keeps this thread, and those that it starts, on `core`.
pub(super) fn pin(core: usize) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(core)?;
    sched_setaffinity(THIS_THREAD, &only)
}
