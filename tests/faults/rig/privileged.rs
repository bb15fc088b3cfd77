//! Other users, and namespaces of the test's own.
//!
//! A namespace is entered by the calling thread, and by the threads and processes that it starts
//! afterwards. It goes when they do, and the machine's own mounts and network are never touched.

use std::io::{self, Write};
use std::process::Command;
use std::{env, thread};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};

/// Like `on_both_links!`, for tests that need root: `as_root!(shm: a, b)`, or `tcp`, or `both`.
macro_rules! as_root {
    (shm: $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::rig::root_test!($name, shm, SharedMemory);
        })+
    };
    (tcp: $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::rig::root_test!($name, tcp, Tcp);
        })+
    };
    (both: $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::rig::root_test!($name, shm, SharedMemory);
            $crate::rig::root_test!($name, tcp, Tcp);
        })+
    };
}

macro_rules! root_test {
    ($name:ident, $test:ident, $link:ident) => {
        #[test]
        fn $test() {
            let path = concat!(module_path!(), "::", stringify!($test));
            if $crate::rig::may_run(path) {
                $crate::support::supervise(path, |(), _| super::$name(ringport::LinkKind::$link));
            }
        }
    };
}

pub(crate) use {as_root, root_test};

/// Whether this process may make namespaces and change its user. If not, it says that `test` is
/// skipped, or under CI fails it.
pub(crate) fn may_run(test: &str) -> bool {
    let probe = || unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET).is_ok();
    let is_childs_turn = env::var_os("RINGPORT_TEST").is_some();
    if is_childs_turn || geteuid().is_root() && thread::spawn(probe).join().unwrap() {
        return true;
    }
    let need = "it needs root, with the right to make mount and network namespaces";
    assert!(env::var("CI").as_deref() != Ok("true"), "CI may not skip this test: {need}");
    // Not `eprintln!`, which is hidden when a test passes.
    io::stderr().write_all(format!("SKIPPED {test}: {need}\n").as_bytes()).unwrap();
    false
}

/// Gives up root for good.
pub(crate) fn become_user(uid: u32, gid: u32, supplementary: &[u32]) {
    setgroups(&supplementary.iter().copied().map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
    setgid(Gid::from_raw(gid)).unwrap();
    setuid(Uid::from_raw(uid)).unwrap();
}

/// Enters a mount namespace with an empty `/dev/shm` of `size` bytes, or with none.
pub(crate) fn private_dev_shm(size: Option<usize>) {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE).unwrap();
    let (place, options) = (size.map_or("/dev", |_| "/dev/shm"), size.map(|n| format!("size={n}")));
    mount(Some("tmpfs"), place, Some("tmpfs"), MsFlags::empty(), options.as_deref()).unwrap();
    if size.is_none() {
        // Starting a process opens it.
        std::fs::write("/dev/null", "").unwrap();
    }
}

/// Enters a network namespace that has only loopback.
pub(crate) fn private_network() {
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    ip("link set lo up");
}

/// Runs `ip`, after [`private_network`].
pub(crate) fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status();
    assert!(status.expect("install iproute2").success(), "`ip {arguments}` failed");
}
