//! Django's channel layers. An entry's size is that of the group, or 0 for a direct send.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Entry, Load, Pattern};
use rivals::python::{self, contestant};

use super::{P50, Sheet};
use crate::race::Placement;
use crate::report::Bound::{self, AtLeast, AtMost, Over};
use crate::report::{self, Table};

const DIRECT: usize = 0;
const GROUPS: [usize; 2] = [1_000, 10_000];

pub(super) fn run(sheet: &mut Sheet) -> Result<()> {
    let field @ [ours, default, pubsub] =
        ["django_ringport", "django_redis", "django_pubsub"].map(contestant);
    if field.iter().any(|&contestant| sheet.track.admits(contestant)) {
        python::install()?;
        python::install_redis()?;
    }

    race(sheet, "Send and reply", &field, &[DIRECT], 31, Duration::from_millis(60))?;
    compare(sheet, "send and reply", DIRECT, default, ours, AtLeast(10.0));
    compare(sheet, "send and reply", DIRECT, pubsub, ours, Over(1.0));

    let [small, large] = GROUPS;
    race(sheet, "Broadcast and reply", &field, &GROUPS, 9, Duration::from_millis(300))?;
    compare(sheet, "1,000 members", small, default, ours, AtLeast(3.0));
    if let Some((top, bottom)) = sheet.score(ours, large).zip(sheet.score(ours, small)) {
        let growth = top.ratio(bottom, P50.1) / (large / small) as f64;
        sheet.report.target("p50 for a member: 10,000 members ÷ 1,000", growth, AtMost(1.5));
    }
    Ok(())
}

/// The table has no CPU time, since the harness does not see the brokers'.
fn race(
    sheet: &mut Sheet,
    title: &str,
    field: &[Contestant],
    sizes: &[usize],
    rounds: usize,
    turn: Duration,
) -> Result<()> {
    let (pattern, load) = (Pattern::Call, Load::default());
    let at = |&size| field.iter().map(move |&contestant| Entry { contestant, pattern, size, load });
    let entries: Vec<_> = sizes.iter().flat_map(at).collect();
    sheet.scores = sheet.track.race(&entries, Placement::Apart, rounds, turn)?;

    let mut table = Table { title: title.into(), columns: Vec::new(), rows: Vec::new() };
    for score in &sheet.scores {
        let (Entry { contestant, size, .. }, p50) = (score.entry, score.typical(P50.1));
        let p99 = score.latencies.value_at_quantile(0.99) as f64;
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
        sheet.report.figure(key, p50);
    }
    sheet.report.tables.push(table);
    Ok(())
}

fn compare(
    sheet: &mut Sheet,
    what: &str,
    size: usize,
    rival: Contestant,
    ours: Contestant,
    bound: Bound,
) {
    if let Some((top, bottom)) = sheet.score(rival, size).zip(sheet.score(ours, size)) {
        let what = format!("p50, {what}: {} ÷ {}", rival.label(), ours.label());
        sheet.report.target(what, top.ratio(bottom, P50.1), bound);
    }
}
