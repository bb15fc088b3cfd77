//! A small blocking call to an inline service allocates nothing and makes no system call, on
//! either side. Allocations are counted, and a system call kills the process.
//!
//! Both sides are told to spin for as long as it takes, since a loaded machine would otherwise
//! rightly put them to sleep. Everything else is as it is by default.

use ringport_test_support as support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use nix::libc;
use ringport::{Client, LinkKind, Server};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::support::*;

on_shared_memory!(
    a_hot_inline_call_makes_no_allocation_and_no_system_call,
    an_allocation_would_be_counted,
    a_system_call_would_be_caught,
);

/// Enough to go round each ring, and to give its room back, more than once.
const CALLS: u32 = 1500;

static ALLOCATIONS: AtomicU32 = AtomicU32::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// From here on this thread may only exit, and read the clock where that needs the kernel.
fn forbid_system_calls() {
    let allowed = [libc::SYS_exit_group, libc::SYS_clock_gettime].map(|call| (call, vec![]));
    let machine = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(
        allowed.into(),
        SeccompAction::KillProcess,
        SeccompAction::Allow,
        machine,
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    // Leaked, because freeing it might call the kernel.
    seccompiler::apply_filter(program.leak()).unwrap();
}

/// Makes calls in a process that holds both ends, whose exit code is the allocations, up to 100.
fn call_under_watch(service: &str, len: usize) -> ExitStatus {
    let input = (fresh_address(LinkKind::SharedMemory), service.to_owned(), len);
    let process = spawn(input, |(address, service, len), _| {
        let server = Server::builder()
            .busy_wait(PATIENCE)
            .inline_service("echo", |request, responder| responder.body(request.body()))
            .inline_service("yield", |request, responder| {
                std::thread::yield_now();
                responder.body(request.body());
            })
            .inline_service("forbid", |_, responder| {
                forbid_system_calls();
                responder.body("");
            });
        let _server = server.listen(&address).unwrap();
        let (client, body) =
            (Client::builder().busy_wait(PATIENCE).connect(&address).unwrap(), vec![7; len]);
        // Twice, so that the worker has also finished with the first.
        (0..2).for_each(|_| drop(client.call(&service, &body).unwrap()));
        client.call("forbid", "").unwrap();
        forbid_system_calls();

        let before = ALLOCATIONS.load(Relaxed);
        (0..CALLS).for_each(|_| assert_eq!(client.call(&service, &body).unwrap(), body));
        #[allow(unsafe_code)]
        // SAFETY: it takes no pointers, and unlike `exit` it makes no other system call.
        unsafe {
            libc::_exit((ALLOCATIONS.load(Relaxed) - before).min(100) as i32)
        }
    });
    process.wait()
}

fn a_hot_inline_call_makes_no_allocation_and_no_system_call(_: LinkKind) {
    let status = call_under_watch("echo", 128);
    assert_eq!(status.code(), Some(0), "{status}");
}

fn an_allocation_would_be_counted(_: LinkKind) {
    assert_eq!(call_under_watch("echo", 129).code(), Some(100));
}

fn a_system_call_would_be_caught(_: LinkKind) {
    assert_eq!(call_under_watch("yield", 32).signal(), Some(libc::SIGSYS));
}
