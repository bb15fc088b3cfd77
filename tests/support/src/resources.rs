//! What this process holds, as the kernel sees it.

use std::fs;

/// Threads with this name, such as `ringport-worker`.
pub fn threads(name: &str) -> usize {
    statuses(name).count()
}

/// How often the one thread with this name has gone to sleep.
pub fn sleeps(name: &str) -> u64 {
    let status = statuses(name).next().expect("there is no such thread");
    let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    count.unwrap().trim().parse().unwrap()
}

/// The `status` files of the threads whose names start with `name`.
pub fn statuses(name: &str) -> impl Iterator<Item = String> {
    let (tasks, start) = (fs::read_dir("/proc/self/task").unwrap(), format!("Name:\t{name}"));
    let all =
        tasks.flatten().filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
    all.filter(move |status| status.starts_with(&start))
}

/// Open descriptors.
pub fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Mappings of memfds with this name: `ringport-session`, `ringport-lane` or `ringport-blob`.
pub fn mappings(name: &str) -> usize {
    ranges(name).len()
}

/// Whether `bytes` lie in a mapping of a memfd with this name.
pub fn is_mapped_from(name: &str, bytes: &[u8]) -> bool {
    ranges(name).iter().any(|range| range.contains(&bytes.as_ptr().addr()))
}

/// The addresses of the mappings of memfds with this name.
pub fn ranges(name: &str) -> Vec<std::ops::Range<usize>> {
    let (maps, file) = (fs::read_to_string("/proc/self/maps").unwrap(), format!("/memfd:{name} "));
    let range = |line: &str| {
        let mut bounds = line.split(['-', ' ']).map(|hex| usize::from_str_radix(hex, 16).unwrap());
        bounds.next().unwrap()..bounds.next().unwrap()
    };
    maps.lines().filter(|line| line.contains(&file)).map(range).collect()
}

/// Bytes of resident memory.
pub fn resident_bytes() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() << 10
}
