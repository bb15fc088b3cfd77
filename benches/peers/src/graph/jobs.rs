//! Shell jobs from a graph file, beside make: all of them, none, and one.
//!
//! Each job copies its own input file through `bash -euo pipefail`. make has its built-in rules
//! off, which is its fastest. Both work on the disk that holds `$TMPDIR`.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::in_process::on_cores;
use crate::report::{self, Bound, Report, Table};
use crate::runner::{BenchRunner, median};

const JOBS: usize = 1000;
const ROUNDS: usize = 5;
const RERUNS: usize = 9;

pub fn run(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    let ringport = super::command()?;
    let mut times: [Vec<[f64; 2]>; 3] = Default::default();
    for _ in 0..ROUNDS {
        let folder = tempfile::tempdir()?;
        let folder = folder.path();
        lay_out(folder)?;
        let ours = |more: &[&str]| {
            let mut command = Command::new(&ringport);
            command.args(["graph", "run", "graph.toml", "--jobs", "2", "--quiet"]).args(more);
            command
        };
        let make = || {
            let mut command = Command::new("make");
            command.args(["-j2", "--silent", "--no-builtin-rules", "--no-builtin-variables"]);
            command
        };
        let both =
            || on_cores(&runner.cpus, || Ok([time(ours(&[]), folder)?, time(make(), folder)?]));
        times[0].push(both()?);
        (0..RERUNS).try_for_each(|_| both().map(|pair| times[1].push(pair)))?;

        for edit in 0..RERUNS {
            // make goes by times, so the edit must be later than the last run's outputs.
            thread::sleep(Duration::from_millis(20));
            fs::write(folder.join(format!("in/{edit}")), format!("edit {edit}"))?;
            times[2].push(both()?);
        }

        let last = RERUNS - 1;
        let printed =
            ours(&["--print", &format!("out{last}")]).current_dir(folder).output()?.stdout;
        let made = fs::read(folder.join(format!("out/{last}")))?;
        ensure!(printed == made && made == format!("edit {last}").as_bytes(), "a result is wrong");
    }
    let mut rows = Vec::new();
    for ((key, what), times) in [
        ("first", "every job runs"),
        ("rerun", "nothing has changed"),
        ("edit", "one input is edited"),
    ]
    .into_iter()
    .zip(times)
    {
        let [ours, make] = [0, 1].map(|who| median(times.iter().map(|pair| pair[who])));
        rows.push(vec![what.into(), report::time(ours), report::time(make)]);
        report.figure(format!("{key}_ringport"), ours);
        report.figure(format!("{key}_make"), make);
        let ratio = median(times.iter().map(|[ours, make]| ours / make));
        report.target(format!("{what}, ringport ÷ make"), ratio, Bound::AtMost(2.0));
    }
    let columns = vec!["run", "ringport graph run", "make -j2"];
    report.tables.push(Table { title: "1,000 shell jobs".into(), columns, rows });
    Ok(())
}

fn lay_out(folder: &Path) -> Result<()> {
    let mut makefile = String::from("SHELL := /bin/bash\n.SHELLFLAGS := -euo pipefail -c\nall:");
    let (mut rules, mut graph) = (String::new(), String::new());
    ["in", "out"].iter().try_for_each(|part| fs::create_dir(folder.join(part)))?;
    for job in 0..JOBS {
        fs::write(folder.join(format!("in/{job}")), job.to_string())?;
        write!(makefile, " out/{job}")?;
        writeln!(rules, "out/{job}: in/{job}\n\tcat $< > $@")?;
        writeln!(graph, "[cells.in{job}]\nfile = 'in/{job}'")?;
        writeln!(
            graph,
            "[transformers.out{job}]\ninputs = {{ x = 'in{job}' }}\nshell = 'cat x > RESULT'"
        )?;
    }
    fs::write(folder.join("Makefile"), format!("{makefile}\n{rules}"))?;
    Ok(fs::write(folder.join("graph.toml"), graph)?)
}

fn time(mut command: Command, folder: &Path) -> Result<f64> {
    let start = Instant::now();
    let status = command.current_dir(folder).stdin(Stdio::null()).status();
    let elapsed = start.elapsed();
    ensure!(
        status.with_context(|| format!("cannot run {command:?}"))?.success(),
        "{command:?} failed"
    );
    Ok(elapsed.as_nanos() as f64)
}
