//! When a file's change time can be trusted to show the next change.

use std::time::{Duration, SystemTime};

/// How far the kernel's clock for files may lag. Two changes within it can get the same time.
pub const TICK: Duration = Duration::from_millis(10);
/// Like [`TICK`], for a file system that rounds its times to one or two seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// Whether a file with this change time is sure to get another one if it changes at `time` or later.
pub fn is_settled((seconds, nanoseconds): (i64, i64), time: SystemTime) -> bool {
    let tick = if nanoseconds == 0 { COARSE_TICK } else { TICK };
    let changed = Duration::new(seconds.max(0) as u64, nanoseconds as u32);
    time.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|time| changed + tick <= time)
}
