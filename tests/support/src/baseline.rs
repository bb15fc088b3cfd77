//! Whether this process has given back what it took.

use std::fs;

use crate::{await_eq, resources};

/// What this process held at one moment.
#[derive(Debug, PartialEq, Eq)]
pub struct Baseline {
    threads: usize,
    descriptors: usize,
    shared_mappings: usize,
}

impl Baseline {
    pub fn take() -> Self {
        let kinds = ["ringport-session", "ringport-lane", "ringport-blob"];
        Self {
            threads: fs::read_dir("/proc/self/task").unwrap().count(),
            descriptors: resources::descriptors(),
            shared_mappings: kinds.map(resources::mappings).iter().sum(),
        }
    }

    #[track_caller]
    pub fn await_return(self) {
        await_eq(Self::take, self);
    }
}

/// The most resident memory that this process has had.
pub fn peak_resident_bytes() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() << 10
}
