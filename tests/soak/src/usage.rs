//! What the server's process holds.

use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use ringport::Client;

use crate::Outcome;
use crate::client::HANG_TIMEOUT;

/// The C library keeps the stacks and heaps of threads that have ended, as many as were once in
/// use together, so these two may end somewhat above where they were.
const SPARE_MAPPINGS: usize = 64;
const SPARE_RESIDENT_KIB: usize = 16 << 10;
/// The server's tables keep the size that they once needed.
const SPARE_HEAP_KIB: usize = 128;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    threads: usize,
    descriptors: usize,
    shared_mappings: usize,
    mappings: usize,
    resident_kib: usize,
    /// Allocated and not freed. It is known only at rest.
    heap_kib: Option<usize>,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Outcome<Self> {
        let count = |folder| fs::read_dir(format!("/proc/{pid}/{folder}")).map(Iterator::count);
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}"));
        let (maps, status) = (read("maps")?, read("status")?);
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let resident = resident.ok_or("the server has died")?.trim_end_matches("kB");
        Ok(Self {
            threads: count("task")?,
            descriptors: count("fd")?,
            shared_mappings: maps.matches("/memfd:").count(),
            mappings: maps.lines().count(),
            resident_kib: resident.trim().parse()?,
            heap_kib: None,
        })
    }

    /// What the server at `address` holds once it has no clients.
    pub(crate) fn at_rest(pid: u32, address: &str, fresh: &Self) -> Outcome<Self> {
        Self::settled(pid, fresh)?;
        let heap: usize =
            Client::connect(address)?.request("heap").timeout(HANG_TIMEOUT).call_typed(&())?;
        Ok(Self { heap_kib: Some(heap >> 10), ..Self::settled(pid, fresh)? })
    }

    /// Waits until the server is back to what it had when `fresh`, or clearly will not be.
    fn settled(pid: u32, fresh: &Self) -> Outcome<Self> {
        let deadline = Instant::now() + Duration::from_secs(15);
        loop {
            let usage = Self::of(pid)?;
            if usage.exact_counts() == fresh.exact_counts() || Instant::now() > deadline {
                return Ok(usage);
            }
            thread::sleep(Duration::from_millis(50));
        }
    }

    /// The names of the resources that have not returned to their `fresh` or `warm` level.
    pub(crate) fn drift(&self, fresh: &Self, warm: &Self) -> Vec<&'static str> {
        let checks = [
            ("threads", self.threads != fresh.threads),
            ("descriptors", self.descriptors != fresh.descriptors),
            ("shared mappings", self.shared_mappings != fresh.shared_mappings),
            ("mappings", self.mappings > warm.mappings + SPARE_MAPPINGS),
            ("resident memory", self.resident_kib > warm.resident_kib + SPARE_RESIDENT_KIB),
            ("heap", self.heap_kib > warm.heap_kib.map(|heap| heap + SPARE_HEAP_KIB)),
        ];
        checks.into_iter().filter_map(|(name, has_drifted)| has_drifted.then_some(name)).collect()
    }

    /// The counts that must return to exactly what they were when the server was fresh.
    fn exact_counts(&self) -> [usize; 3] {
        [self.threads, self.descriptors, self.shared_mappings]
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { threads, descriptors, shared_mappings, mappings, resident_kib, heap_kib } = self;
        write!(
            f,
            "{threads} threads, {descriptors} descriptors, {mappings} mappings \
             ({shared_mappings} shared), {:.1} MiB resident",
            *resident_kib as f64 / 1024.0
        )?;
        heap_kib.map_or(Ok(()), |heap| write!(f, ", {heap} KiB of heap in use"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_descriptor_is_drift_and_a_little_memory_is_not() {
        let base = Usage { heap_kib: Some(100), ..Usage::default() };
        assert!(Usage { resident_kib: 1024, ..base }.drift(&base, &base).is_empty());
        let leaky = Usage { descriptors: 1, resident_kib: 1 << 20, heap_kib: Some(400), ..base };
        assert_eq!(leaky.drift(&base, &base), ["descriptors", "resident memory", "heap"]);
    }
}
