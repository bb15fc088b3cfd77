//! From one client's set to another's watch, through `ringport serve --graph` and its journal.
//!
//! The two clients are threads of this process, so that they share a clock. The watcher has been
//! waiting for a while, and is asleep, as it would be in real use.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ringport::Token;
use ringport::graph::Client;

use crate::in_process::on_cores;
use crate::report::{self, Report, Table};
use crate::runner::{BenchRunner, median};

const ROUNDS: usize = 10;
const SETS: usize = 100;
const GAP: Duration = Duration::from_millis(1);
const TOKEN: &str = "only-for-this-benchmark";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn run(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    let (ringport, folder) = (super::command()?, tempfile::tempdir()?);
    fs::write(folder.path().join("graph.toml"), "[cells.n]\nvalue = 0\nwritable = true\n")?;
    let mut serve = Command::new(ringport);
    serve.arg("serve").arg(format!("{}/socket,tcp://127.0.0.1:0", folder.path().display()));
    serve.args(["--graph", "graph.toml"]).current_dir(&folder).env("RINGPORT_TOKEN", TOKEN);
    let mut server = on_cores(&runner.cpus, || Ok(Server(serve.stdout(Stdio::piped()).spawn()?)))?;
    let mut ready = String::new();
    BufReader::new(server.0.stdout.take().context("no pipe")?).read_line(&mut ready)?;
    let addresses =
        ready.trim_end().strip_prefix("listening on ").and_then(|it| it.split_once(','));
    let addresses: [_; 2] = addresses.context("the server did not start")?.into();

    let (mut times, mut number) = ([const { Vec::new() }; 2], 0);
    for _ in 0..ROUNDS {
        for (address, times) in addresses.iter().zip(&mut times) {
            times.extend(on_cores(&runner.cpus, || turn(address, &mut number))?);
        }
    }
    let mut rows = Vec::new();
    for ((key, link), mut times) in
        [("shm", "shared memory"), ("tcp", "TCP")].into_iter().zip(times)
    {
        times.sort_by(|a, b| a[0].total_cmp(&b[0]));
        let [seen, acknowledged] = [0, 1].map(|index| median(times.iter().map(|pair| pair[index])));
        let tail = times[times.len() * 99 / 100][0];
        rows.push(
            [link.into()].into_iter().chain([seen, tail, acknowledged].map(report::time)).collect(),
        );
        report.figure(format!("{key}_seen"), seen);
        report.figure(format!("{key}_acknowledged"), acknowledged);
    }
    let columns = vec!["link", "seen, p50", "p99", "synced and acknowledged, p50"];
    report.tables.push(Table { title: "From a set to a watcher".into(), columns, rows });
    Ok(())
}

/// For each set, the nanoseconds until the watcher had it and until the setter had its answer.
fn turn(address: &str, number: &mut i64) -> Result<Vec<[f64; 2]>> {
    let connect =
        || Client::new(ringport::Client::builder().token(Token::new(TOKEN)?).connect(address)?);
    let (setter, mut watch, (seen, sightings)) =
        (connect()?, connect()?.watch("n"), mpsc::channel());
    watch.next_value()?;
    thread::spawn(move || {
        (0..SETS).try_for_each(|_| seen.send((watch.next_value(), Instant::now())).ok())
    });
    let set = |_| {
        thread::sleep(GAP);
        *number += 1;
        let start = Instant::now();
        setter.set("n", *number)?;
        let (acknowledged, (value, seen)) = (start.elapsed(), sightings.recv()?);
        ensure!(value? == (*number).into(), "the watcher saw another value");
        Ok([seen - start, acknowledged].map(|time| time.as_nanos() as f64))
    };
    (0..SETS).map(set).collect()
}
