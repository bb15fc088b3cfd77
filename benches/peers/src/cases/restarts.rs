//! What a client pays for outliving its server, and what a second server process gives.

use std::time::Duration;

use anyhow::Result;
use rivals::job::Contestant::*;
use rivals::python::contestant;

use super::{CaseRun, P50, RATE, TablePlan, python};
use crate::report::Bound::{AtLeast, AtMost};

pub(super) fn reconnecting(case: &mut CaseRun) -> Result<()> {
    let contestants = [Ringport, RingportReconnecting];
    case.measure(TablePlan::unpinned("32-byte round trip", &contestants, 101))?;
    case.compare(P50, RingportReconnecting, Ringport, AtMost(1.05));
    Ok(())
}

pub(super) fn workers(case: &mut CaseRun) -> Result<()> {
    python::install(case)?;
    let contestants @ [one, two] = ["py_one_worker", "py_two_workers"].map(contestant);
    let plan = TablePlan::unpinned(
        "A Python service of 5 ms of CPU, with 4 calls in flight",
        &contestants,
        9,
    );
    case.measure(TablePlan { turn: Duration::from_millis(500), ..plan })?;
    case.compare(RATE, two, one, AtLeast(1.7));
    Ok(())
}
