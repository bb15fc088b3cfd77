//! The pipeline: what a stage costs, what a second core gains, and what compression does.
//!
//! These have no rival, and run on threads of this process.

use std::hint::black_box;
use std::sync::Arc;
use std::task::Wake;
use std::thread;

use anyhow::{Context, Result, ensure};
use ringport::hook::{Hook, Proposal};
use ringport::pipeline::Direction::Outgoing;
use ringport::pipeline::{Done, Kind, Parallel, Pipeline, Stage, Stages, compression};
use ringport::{Client, Server};
use rivals::job::Contestant;

use crate::in_process::{TimedFn, on_cores, time_in_turns};
use crate::report::{self, Bound, Report, Table};
use crate::runner::{BenchRunner, median};

const MIB: usize = 1 << 20;

/// Applies a function inside the call.
struct Inline<M>(fn(M) -> M);

impl<M: 'static> Stage<M> for Inline<M> {
    fn outgoing(&mut self, message: M, done: Done<M>) {
        done.finish(Ok(self.0(message)));
    }

    fn incoming(&mut self, message: M, done: Done<M>) {
        self.outgoing(message, done);
    }
}

pub fn run(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    if !runner.includes(Contestant::Ringport) {
        return Ok(());
    }
    on_cores(&runner.cpus[..1], || cost(runner, report))?;
    on_cores(&runner.cpus, || speed_up(runner, report))?;
    on_cores(&runner.cpus[..1], || sessions(runner, report))
}

fn cost(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    const COUNTS: [usize; 3] = [0, 1, 4];
    let pass_through = |count| -> TimedFn {
        let stages = (0..count).map(|_| Inline(|message: u64| message));
        let pipeline = stages.fold(Pipeline::builder(), |row, stage| row.stage("pass", stage));
        let pipeline = pipeline.build();
        Box::new(move || {
            pipeline.send(Outgoing, 7)?;
            ensure!(pipeline.receive(Outgoing)? == Some(7), "the message changed");
            Ok(())
        })
    };
    let times = time_in_turns(runner, COUNTS.map(pass_through))?.map(median);
    let mut rows = Vec::new();
    for (count, time) in COUNTS.into_iter().zip(times) {
        let each = (count > 0).then(|| report::time((time - times[0]) / count as f64));
        rows.push(vec![count.to_string(), report::time(time), each.unwrap_or_default()]);
        report.figure(format!("{count}_stages"), time);
    }
    let columns = vec!["stages", "send and receive", "each stage"];
    report.tables.push(Table { title: "Stages that pass a message on".into(), columns, rows });
    Ok(())
}

fn speed_up(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    const BATCH: u64 = 64;
    fn churn(seed: u64) -> u64 {
        (0..100_000).fold(black_box(seed), |x, n| (x ^ n).wrapping_mul(0x9e37_79b9).rotate_left(23))
    }
    let expected: &Vec<_> = &(0..BATCH).map(churn).collect();
    let batch = |pipeline: Pipeline<u64>| -> TimedFn {
        Box::new(move || {
            (0..BATCH).try_for_each(|seed| pipeline.send(Outgoing, seed))?;
            for &expected in expected {
                ensure!(pipeline.receive(Outgoing)? == Some(expected), "a message is wrong");
            }
            Ok(())
        })
    };
    let inline = Pipeline::builder().stage("churn", Inline(churn)).build();
    let parallel = Pipeline::builder().stage("churn", Parallel::new(|n| Ok(churn(n)), Ok)).build();
    let churning = time_in_turns(runner, [batch(inline), batch(parallel)])?;

    let large = &log_lines(16 * MIB);
    let compress_on = |cpus| -> TimedFn {
        let zstd = || Stages::from(compression::zstd());
        Box::new(move || on_cores(cpus, || packed_len(&zstd(), [&large[..]]).map(drop)))
    };
    let compressing =
        time_in_turns(runner, [compress_on(&runner.cpus[..1]), compress_on(&runner.cpus)])?;

    let mut rows = Vec::new();
    for (key, what, count, [one, two]) in [
        ("parallel", "a CPU-bound function, in the call and as `Parallel`", BATCH, churning),
        ("zstd", "`zstd`, a message of 16 MiB", 1, compressing),
    ] {
        let gain = median(one.iter().zip(&two).map(|(one, two)| one / two));
        let [one, two] = [one, two].map(|times| median(times) / count as f64);
        rows.push(vec![what.into(), report::time(one), report::time(two), format!("{gain:.2}")]);
        report.figure(format!("{key}_one_core"), one);
        report.figure(format!("{key}_two_cores"), two);
        report.target(format!("{key}, two cores ÷ one"), gain, Bound::AtLeast(1.6));
    }
    let columns = vec!["stage", "a message, one core", "two cores", "gain"];
    report.tables.push(Table { title: "A stage on two cores".into(), columns, rows });
    Ok(())
}

fn sessions(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    let pass = Kind::new("pass", |_| Ok(Inline(|message| message)));
    let kinds = [None, Some(pass), Some(compression::zstd()), Some(compression::deflate())];
    let address = runner.scratch.folder()?.join("stages").display().to_string();
    let _server = on_cores(&runner.cpus[1..], || {
        let builder = Server::builder().stages(kinds.iter().flatten().cloned().collect::<Stages>());
        let echo = builder.inline_service("echo", |request, to| to.body(request.body()));
        Ok(echo.listen(&address)?)
    })?;
    let (text, mut rows) = (&log_lines(4 * MIB), Vec::new());
    for size in [128, 64 << 10] {
        let stages = kinds.clone().map(Stages::from_iter);
        let echo = |stages: &Stages| -> TimedFn {
            let client = Client::builder().stages(stages.clone()).connect(&address);
            let mut bodies = text.chunks_exact(size).cycle();
            Box::new(move || {
                let body = bodies.next().context("there is no text")?;
                ensure!(client.as_ref().map_err(Clone::clone)?.call("echo", body)? == body);
                Ok(())
            })
        };
        let times = time_in_turns(runner, stages.each_ref().map(echo))?.map(median);
        for ((kind, stages), time) in kinds.iter().zip(&stages).zip(times) {
            let name = kind.as_ref().map_or("none", Kind::name);
            let share = packed_len(stages, text.chunks(size))? as f64 / text.len() as f64;
            let share = format!("{:.0}%", share * 100.0);
            rows.push(vec![name.into(), report::size(size), report::time(time), share]);
            report.figure(format!("session_{name}_{size}"), time);
        }
    }
    let columns = vec!["stage", "message", "round trip", "size on the link"];
    report.tables.push(Table { title: "Sessions with a stage".into(), columns, rows });
    Ok(())
}

/// The bytes that one session's stages make of `messages`.
fn packed_len<'a>(stages: &Stages, messages: impl IntoIterator<Item = &'a [u8]>) -> Result<usize> {
    struct Unpark(thread::Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Arc::new(Unpark(thread::current())).into();
    let agreement = stages.agree(Proposal::new(true, &stages.offer(), 64 * MIB))?;
    let pack = |message: &[u8]| {
        let Some(agreement) = &agreement else { return Ok(message.len()) };
        agreement.transform.push(Outgoing, message.into());
        loop {
            match agreement.transform.poll_next(Outgoing, &waker) {
                Some(packed) => return Ok(packed?.len()),
                None => thread::park(),
            }
        }
    };
    messages.into_iter().map(pack).sum()
}

/// Made-up lines of a JSON log.
fn log_lines(len: usize) -> Vec<u8> {
    let line = |n: u64| {
        let noise = n.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let path = ["orders", "users", "search", "basket"][noise as usize % 4];
        let (user, took) = (noise % 100_000, noise % 997);
        format!(
            "{{\"time\":{},\"path\":\"/api/{path}\",\"user\":{user},\"trace\":\"{noise:08x}\",\
             \"status\":200,\"took_ms\":{took}}}\n",
            1_700_000_000_000 + n * 7
        )
    };
    (0..).flat_map(|n| line(n).into_bytes()).take(len).collect()
}
