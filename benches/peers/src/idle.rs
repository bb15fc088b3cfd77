//! What sessions cost while nothing happens.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ringport::Limits;
use rivals::child::Hold;
use rivals::job::{Contestant, Entry, Load, Pattern};

use crate::race::{Placement, Team, Track, median};
use crate::report::{self, Bound, Report, Table};

const FEW: usize = 100;
const MANY: usize = 1000;
/// Bytes in the calls that use a session.
const SIZE: usize = 16 * 1024;
/// How much more a session may cost among many than among few, for the cost to count as flat.
const FLAT: Bound = Bound::AtMost(1.25);
/// Time for a server to finish what the last order gave it.
const SETTLE: Duration = Duration::from_millis(50);
const WATCH: Duration = Duration::from_secs(1);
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

pub fn run(track: &Track, report: &mut Report) -> Result<()> {
    let mut rows = Vec::new();
    let field = [Contestant::RingportInline, Contestant::Ringport, Contestant::Unix];
    for contestant in field.into_iter().filter(|&contestant| track.admits(contestant)) {
        let (few, many) = (measure(track, contestant, FEW)?, measure(track, contestant, MANY)?);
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
            report.target(what("memory a session, 1,000 ÷ 100"), many.used / few.used, FLAT);
            report.target(what("CPU to open one, 1,000 ÷ 100"), many.opening / few.opening, FLAT);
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

fn measure(track: &Track, contestant: Contestant, sessions: usize) -> Result<Costs> {
    let entry = Entry { contestant, pattern: Pattern::Hold, size: SIZE, load: Load::default() };
    // Enough to go twice round each ring.
    let exercise = Hold::Use { calls: (2 * Limits::default().ring_size).div_ceil(SIZE) as u64 };
    let mut openings = Vec::new();
    let (mut team, empty) = loop {
        let mut team = track.team(entry, Placement::Apart)?;
        // A first session pays for what all of them share.
        order(&mut team, Hold::Open { sessions: 1 })?;
        order(&mut team, exercise)?;
        let (empty, before) = (team.server.resident()?, cpu(&team)?);
        order(&mut team, Hold::Open { sessions })?;
        openings.push((cpu(&team)? - before) / sessions as f64);
        if openings.len() == TRIALS {
            break (team, empty);
        }
    };
    let each = |resident: u64| resident.saturating_sub(empty) as f64 / 1024.0 / sessions as f64;
    let fresh = each(team.server.resident()?);
    order(&mut team, exercise)?;

    let (start, before) = (Instant::now(), cpu(&team)?);
    thread::sleep(WATCH.mul_f64(track.scale));
    let idle = 100.0 * (cpu(&team)? - before) / start.elapsed().as_nanos() as f64;
    Ok(Costs { opening: median(openings), fresh, used: each(team.server.resident()?), idle })
}

fn order(team: &mut Team, order: Hold) -> Result<()> {
    team.clients[0].tell(&order)?;
    team.clients[0].hear::<()>()?;
    thread::sleep(SETTLE);
    Ok(())
}

fn cpu(team: &Team) -> Result<f64> {
    Ok((team.server.cpu()? + team.clients[0].cpu()?) as f64)
}
