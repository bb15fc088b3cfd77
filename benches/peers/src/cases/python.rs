//! The cases whose clients are in Python.

use std::time::Duration;

use anyhow::Result;
use rivals::job::Pattern;
use rivals::python::{self, contestant};

use super::{Heat, P50, RATE, Sheet};
use crate::report::Bound::AtLeast;

const ARRAY: usize = 100_000_000;

pub(super) fn calls(sheet: &mut Sheet) -> Result<()> {
    install(sheet)?;
    blocking(sheet)?;
    asyncio(sheet)
}

pub(super) fn install(sheet: &Sheet) -> Result<()> {
    if python::all().any(|contestant| sheet.track.admits(contestant)) {
        python::install()?;
    }
    Ok(())
}

fn blocking(sheet: &mut Sheet) -> Result<()> {
    let to_rust = ["py_to_rust", "py_to_rust_inline"].map(contestant);
    let to_python @ [default, _] = ["py_to_py", "py_to_py_inline"].map(contestant);
    let rivals @ [socket, pyzmq, _] = ["py_socket", "pyzmq", "pyzmq_to_c"].map(contestant);
    let field = [&to_rust[..], &to_python, &rivals].concat();
    sheet.race(Heat::unpinned("32-byte round trip from Python", &field, 31))?;
    sheet.compare(RATE, default, socket, AtLeast(5.0));
    for (contestants, goal) in [(to_rust, 20.0), (to_python, 8.0)] {
        for ours in contestants {
            sheet.compare(P50, pyzmq, ours, AtLeast(goal));
        }
    }
    Ok(())
}

fn asyncio(sheet: &mut Sheet) -> Result<()> {
    let field @ [_, to_async, socket, _] =
        ["py_asyncio", "py_asyncio_to_async", "py_socket_asyncio", "pyzmq_asyncio"].map(contestant);
    sheet.race(Heat::unpinned("32-byte round trip from asyncio", &field, 31))?;
    sheet.compare(RATE, to_async, socket, AtLeast(3.0));
    Ok(())
}

pub(super) fn array(sheet: &mut Sheet) -> Result<()> {
    install(sheet)?;
    let ours = ["py_blob", "py_array"].map(contestant);
    let pipes @ [in_pieces, whole, _] = ["pipe_pieces", "pipe", "pipe_pickled"].map(contestant);
    let field = [&ours[..], &pipes].concat();
    let heat = Heat::new("Filling and sending a 100 MB array", &field, Pattern::Blob, &[ARRAY], 9);
    sheet.race(Heat { turn: Duration::from_millis(200), ..heat })?;
    for pipe in [whole, in_pieces] {
        for ours in ours {
            sheet.compare(P50, pipe, ours, AtLeast(5.0));
        }
    }
    Ok(())
}
