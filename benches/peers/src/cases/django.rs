//! Django's channel layers. An entry's size is that of the group, or 0 for a direct send.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Entry, Load, Pattern};
use rivals::python::{self, contestant};

use super::{CaseRun, P50};
use crate::report::Bound::{self, AtLeast, AtMost, Over};
use crate::report::{self, Table};
use crate::runner::Placement;

const DIRECT: usize = 0;
const GROUPS: [usize; 2] = [1_000, 10_000];

pub(super) fn run(case: &mut CaseRun) -> Result<()> {
    let contestants @ [ours, default, pubsub] =
        ["django_ringport", "django_redis", "django_pubsub"].map(contestant);
    if contestants.iter().any(|&contestant| case.runner.includes(contestant)) {
        python::install()?;
        python::install_redis()?;
    }

    measure(case, "Send and reply", &contestants, &[DIRECT], 31, Duration::from_millis(60))?;
    compare(case, "send and reply", DIRECT, default, ours, AtLeast(20.0));
    compare(case, "send and reply", DIRECT, pubsub, ours, Over(1.0));

    let [small, large] = GROUPS;
    measure(case, "Broadcast and reply", &contestants, &GROUPS, 9, Duration::from_millis(300))?;
    compare(case, "1,000 members", small, default, ours, AtLeast(3.0));
    compare(case, "1,000 members", small, pubsub, ours, Over(1.0));
    compare(case, "10,000 members", large, pubsub, ours, Over(1.0));
    if let Some((top, bottom)) = case.result(ours, large).zip(case.result(ours, small)) {
        let growth = top.ratio(bottom, P50.1) / (large / small) as f64;
        case.report.target("p50 for a member: 10,000 members ÷ 1,000", growth, AtMost(1.5));
    }

    let plain @ [ours, default] =
        ["django_ringport_asyncio", "django_redis_asyncio"].map(contestant);
    measure(
        case,
        "The same on asyncio's own loop",
        &plain,
        &GROUPS,
        5,
        Duration::from_millis(300),
    )?;
    compare(case, "1,000 members", small, default, ours, AtLeast(3.0));
    compare(case, "10,000 members", large, default, ours, AtLeast(3.0));
    Ok(())
}

/// The table has no CPU time, since the harness does not see the brokers'.
fn measure(
    case: &mut CaseRun,
    title: &str,
    contestants: &[Contestant],
    sizes: &[usize],
    rounds: usize,
    turn: Duration,
) -> Result<()> {
    let (pattern, load) = (Pattern::Call, Load::default());
    let at = |&size| {
        contestants.iter().map(move |&contestant| Entry { contestant, pattern, size, load })
    };
    let entries: Vec<_> = sizes.iter().flat_map(at).collect();
    case.results = case.runner.measure(&entries, Placement::Unpinned, rounds, turn)?;

    let mut table = Table { title: title.into(), columns: Vec::new(), rows: Vec::new() };
    for result in &case.results {
        let (Entry { contestant, size, .. }, p50) = (result.entry, result.median(P50.1));
        let p99 = result.latencies.value_at_quantile(0.99) as f64;
        let mut cells = vec![
            ("layer", contestant.label().into()),
            ("p50", report::time(p50)),
            ("p99", report::time(p99)),
        ];
        let mut key = contestant.key().to_owned();
        if size != DIRECT {
            cells.insert(1, ("members", size.to_string()));
            cells.push(("p50 for a member", report::time(p50 / size as f64)));
            key += &format!("_{size}");
        }
        let (columns, row) = cells.into_iter().unzip();
        table.columns = columns;
        table.rows.push(row);
        case.report.figure(key, p50);
    }
    case.report.tables.push(table);
    Ok(())
}

fn compare(
    case: &mut CaseRun,
    what: &str,
    size: usize,
    rival: Contestant,
    ours: Contestant,
    bound: Bound,
) {
    if let Some((top, bottom)) = case.result(rival, size).zip(case.result(ours, size)) {
        let what = format!("p50, {what}: {} ÷ {}", rival.label(), ours.label());
        case.report.target(what, top.ratio(bottom, P50.1), bound);
    }
}
