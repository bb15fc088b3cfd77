//! A large file through a job to an output: the time and the memory that it takes.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::resource::{UsageWho, getrusage};

use crate::report::{self, Bound, Report, Table};

const MEGABYTE: usize = 1_000_000;
const MEGABYTES: usize = 10_000;
const GRAPH: &str = "cells.data.file = 'data'
[transformers.marked]
inputs = ['data']
shell = 'printf end >> data; mv data RESULT'
output = 'out'
";

pub fn run(report: &mut Report) -> Result<()> {
    let ringport = super::command()?;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    fs::write(folder.join("graph.toml"), GRAPH)?;
    let mut data = File::create(folder.join("data"))?;
    // No block is all zeros, so none can be left out as a hole.
    (0..MEGABYTES).try_for_each(|block| data.write_all(&vec![block as u8 | 1; MEGABYTE]))?;
    data.sync_all()?;

    let mut rows = Vec::new();
    for (key, what) in [("first", "the job runs"), ("rerun", "nothing has changed")] {
        let (time, memory) = measure(&ringport, folder)?;
        let len = fs::metadata(folder.join("out"))?.len();
        ensure!(len == (MEGABYTES * MEGABYTE + 3) as u64, "the output has {len} bytes");
        rows.push(vec![what.into(), report::time(time), report::size(memory)]);
        report.figure(format!("{key}_time"), time);
        let megabytes = memory as f64 / MEGABYTE as f64;
        report.target(format!("{what}, MB of memory"), megabytes, Bound::AtMost(200.0));
    }
    let columns = vec!["run", "time", "peak memory"];
    report.tables.push(Table { title: "A file of 10 GB".into(), columns, rows });
    Ok(())
}

/// The nanoseconds of one run, and the most bytes that it or one of its jobs had resident.
fn measure(ringport: &Path, folder: &Path) -> Result<(f64, usize)> {
    let start = Instant::now();
    let mut command = Command::new(ringport);
    let child =
        command.args(["graph", "run", "graph.toml", "--quiet"]).current_dir(folder).spawn()?;
    let mut status = 0;
    // Any `rusage` will do as the place for the child's.
    let mut usage = *getrusage(UsageWho::RUSAGE_SELF)?.as_ref();
    // SAFETY: both pointers are to live values of the right types.
    let waited = unsafe { nix::libc::wait4(child.id() as i32, &mut status, 0, &mut usage) };
    ensure!(waited > 0 && status == 0, "{command:?} failed");
    Ok((start.elapsed().as_nanos() as f64, usage.ru_maxrss as usize * 1024))
}
