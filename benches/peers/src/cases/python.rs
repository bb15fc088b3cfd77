//! The cases whose clients are in Python.

use std::time::Duration;

use anyhow::Result;
use rivals::job::Pattern;
use rivals::python::{self, contestant};

use super::{CaseRun, P50, RATE, TablePlan};
use crate::report::Bound::AtLeast;

const ARRAY: usize = 100_000_000;

pub(super) fn calls(case: &mut CaseRun) -> Result<()> {
    install(case)?;
    blocking(case)?;
    asyncio(case)
}

pub(super) fn install(case: &CaseRun) -> Result<()> {
    if python::all().any(|contestant| case.runner.includes(contestant)) {
        python::install()?;
    }
    Ok(())
}

fn blocking(case: &mut CaseRun) -> Result<()> {
    let to_rust = ["py_to_rust", "py_to_rust_inline"].map(contestant);
    let to_python @ [default, _] = ["py_to_py", "py_to_py_inline"].map(contestant);
    let rivals @ [socket, pyzmq, _] = ["py_socket", "pyzmq", "pyzmq_to_c"].map(contestant);
    let contestants = [&to_rust[..], &to_python, &rivals].concat();
    case.measure(TablePlan::unpinned("32-byte round trip from Python", &contestants, 31))?;
    case.compare(RATE, default, socket, AtLeast(5.0));
    for (contestants, goal) in [(to_rust, 20.0), (to_python, 8.0)] {
        for ours in contestants {
            case.compare(P50, pyzmq, ours, AtLeast(goal));
        }
    }
    Ok(())
}

fn asyncio(case: &mut CaseRun) -> Result<()> {
    let contestants @ [_, to_async, socket, _] =
        ["py_asyncio", "py_asyncio_to_async", "py_socket_asyncio", "pyzmq_asyncio"].map(contestant);
    case.measure(TablePlan::unpinned("32-byte round trip from asyncio", &contestants, 31))?;
    case.compare(RATE, to_async, socket, AtLeast(3.0));
    Ok(())
}

pub(super) fn array(case: &mut CaseRun) -> Result<()> {
    install(case)?;
    let ours = ["py_blob", "py_array"].map(contestant);
    let pipes @ [in_pieces, whole, _] = ["pipe_pieces", "pipe", "pipe_pickled"].map(contestant);
    let contestants = [&ours[..], &pipes].concat();
    let plan = TablePlan::new(
        "Filling and sending a 100 MB array",
        &contestants,
        Pattern::Blob,
        &[ARRAY],
        9,
    );
    case.measure(TablePlan { turn: Duration::from_millis(200), ..plan })?;
    for pipe in [whole, in_pieces] {
        for ours in ours {
            case.compare(P50, pipe, ours, AtLeast(5.0));
        }
    }
    Ok(())
}
