//! What sessions cost while nothing happens.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ringport::Limits;
use rivals::child::IdleOrder;
use rivals::job::{Contestant, Entry, Load, Pattern};

use crate::report::{self, Bound, Report, Table};
use crate::runner::{BenchRunner, EntryProcesses, Placement, median};

const FEW: usize = 100;
const MANY: usize = 1000;
/// Bytes in the calls that use a session.
const SIZE: usize = 16 * 1024;
/// How much more a session may cost among many than among few, for the cost to count as flat.
const FLAT_COST: Bound = Bound::AtMost(1.25);
/// Time for a server to finish what the last order gave it.
const SETTLE_TIME: Duration = Duration::from_millis(50);
const IDLE_TIME: Duration = Duration::from_secs(1);
/// Servers on which opening is timed.
const TRIALS: usize = 3;

struct Costs {
    /// Nanoseconds of CPU, in both processes, to open a session.
    opening: f64,
    /// KiB of the server's memory for a session before its first call, and after use.
    fresh: f64,
    used: f64,
    /// Percent of a core that both processes use for all the sessions.
    idle: f64,
}

pub fn run(runner: &BenchRunner, report: &mut Report) -> Result<()> {
    let mut rows = Vec::new();
    let contestants = [Contestant::RingportInline, Contestant::Ringport, Contestant::Unix];
    for contestant in contestants.into_iter().filter(|&contestant| runner.includes(contestant)) {
        let (few, many) = (measure(runner, contestant, FEW)?, measure(runner, contestant, MANY)?);
        for (sessions, costs) in [(FEW, &few), (MANY, &many)] {
            rows.push(vec![
                contestant.label().into(),
                sessions.to_string(),
                format!("{:.3}%", costs.idle),
                format!("{:.0} KiB", costs.fresh),
                format!("{:.0} KiB", costs.used),
                report::time(costs.opening),
            ]);
            let key = |figure| format!("{}_{sessions}_{figure}", contestant.key());
            report.figure(key("idle_cpu_ns_a_second"), costs.idle * 1e7);
            report.figure(key("fresh_kib"), costs.fresh);
            report.figure(key("used_kib"), costs.used);
            report.figure(key("open_cpu_ns"), costs.opening);
        }
        if contestant != Contestant::Unix {
            let what = |figure| format!("{figure}: {}", contestant.label());
            report.target(what("% of a core, 1,000 sessions"), many.idle, Bound::Under(0.5));
            report.target(what("KiB a used session"), many.used, Bound::AtMost(256.0));
            report.target(what("memory a session, 1,000 ÷ 100"), many.used / few.used, FLAT_COST);
            report.target(
                what("CPU to open one, 1,000 ÷ 100"),
                many.opening / few.opening,
                FLAT_COST,
            );
        }
    }
    let columns = vec![
        "contestant",
        "sessions",
        "idle CPU, of a core",
        "resident each, fresh",
        "resident each, used",
        "CPU to open one",
    ];
    report.tables.push(Table { title: "Idle sessions".into(), columns, rows });
    Ok(())
}

fn measure(runner: &BenchRunner, contestant: Contestant, sessions: usize) -> Result<Costs> {
    let entry = Entry { contestant, pattern: Pattern::Idle, size: SIZE, load: Load::default() };
    // Enough to go twice round each ring.
    let exercise =
        IdleOrder::Use { calls: (2 * Limits::default().ring_size).div_ceil(SIZE) as u64 };
    let mut openings = Vec::new();
    let (mut processes, empty) = loop {
        let mut processes = runner.start_processes(entry, Placement::Apart)?;
        // A first session pays for what all of them share.
        send_order(&mut processes, IdleOrder::Open { sessions: 1 })?;
        send_order(&mut processes, exercise)?;
        let (empty, before) = (processes.server.resident()?, cpu(&processes)?);
        send_order(&mut processes, IdleOrder::Open { sessions })?;
        openings.push((cpu(&processes)? - before) / sessions as f64);
        if openings.len() == TRIALS {
            break (processes, empty);
        }
    };
    let each = |resident: u64| resident.saturating_sub(empty) as f64 / 1024.0 / sessions as f64;
    let fresh = each(processes.server.resident()?);
    send_order(&mut processes, exercise)?;

    let (start, before) = (Instant::now(), cpu(&processes)?);
    thread::sleep(IDLE_TIME.mul_f64(runner.scale));
    let idle = 100.0 * (cpu(&processes)? - before) / start.elapsed().as_nanos() as f64;
    Ok(Costs { opening: median(openings), fresh, used: each(processes.server.resident()?), idle })
}

fn send_order(processes: &mut EntryProcesses, order: IdleOrder) -> Result<()> {
    processes.clients[0].send(&order)?;
    processes.clients[0].receive::<()>()?;
    thread::sleep(SETTLE_TIME);
    Ok(())
}

fn cpu(processes: &EntryProcesses) -> Result<f64> {
    Ok((processes.server.cpu()? + processes.clients[0].cpu()?) as f64)
}
