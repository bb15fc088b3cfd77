//! `ringport._native`: the primitives under the Python package. `_native.pyi` gives their types,
//! and the classes that users see are written in Python on top of them.
//!
//! Whatever can wait returns an `Operation`, which blocking code and asyncio drive in
//! their own ways. Nothing waits with the GIL held, and no waker needs it.

#![allow(unsafe_code)]

mod blob;
mod buffer;
mod call;
mod channel;
mod client;
mod error;
mod exchange;
mod exclusive;
mod gil;
mod graph;
mod groups;
mod grpc;
mod host;
mod intake;
mod interpreter;
mod log;
mod metadata;
mod operation;
mod options;
mod reactor;
mod selector;
mod server;
mod wake_list;

use std::ffi::OsString;
use std::process::Command;

use pyo3::prelude::*;

/// Runs the `ringport` command. `launcher` is the program and arguments that would run it again.
#[pyfunction]
fn run_command(
    py: Python<'_>,
    arguments: Vec<OsString>,
    launcher: (OsString, Vec<OsString>),
) -> u8 {
    let rerun = || {
        let mut command = Command::new(&launcher.0);
        command.args(&launcher.1);
        Ok(command)
    };
    py.detach(|| ringport_cli::run(arguments, rerun))
}

#[pymodule(gil_used = true)]
mod _native {
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_export]
    use super::{
        blob::Blob,
        buffer::check_buffer,
        call::{Call, UploadWriter},
        channel::Channel,
        client::{Client, connect},
        exchange::Exchange,
        graph::{Assignment, Graph, Value, Watch, Worker},
        groups::Groups,
        grpc::{GrpcAddress, GrpcCall, GrpcChannel},
        host::BlockedSignals,
        intake::Intake,
        interpreter::{after_fork, before_exit},
        operation::Operation,
        reactor::{Reactor, Reactors},
        run_command,
        selector::Selector,
        server::{Server, listen},
        wake_list::WakeList,
    };
}
