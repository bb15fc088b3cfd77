//! The case whose callers are tokio tasks. Each of ringport's contestants is compared with the
//! socket on the same flavour of runtime.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Contestant::*, Load, Pause};
use rivals::work::Work;

use super::{BUSY_TURN, COMPUTING, CaseRun, RATE, TablePlan};
use crate::report::Bound::AtLeast;
use crate::runner::Placement;

/// For each flavour: the caller of a default service, that of an async service, and the socket.
const FLAVOURS: [[Contestant; 3]; 2] = [
    [TokioToDefault, TokioToAsync, TokioUnix],
    [TokioToDefaultCurrent, TokioToAsyncCurrent, TokioUnixCurrent],
];

pub(super) fn run(case: &mut CaseRun) -> Result<()> {
    let plan = |title, variant| TablePlan {
        variant,
        turn: Duration::from_millis(100),
        ..TablePlan::unpinned(title, FLAVOURS.as_flattened(), 15)
    };
    case.measure(plan("Calls from a tokio task", ""))?;
    compare(case, 5.0, 4.0);

    let load = Load { pause: Pause::Compute(Work::lasting(COMPUTING)), ..Load::default() };
    case.measure(TablePlan {
        load,
        ..plan("A task computes for 20 µs between calls", "computing")
    })?;
    compare(case, 1.5, 1.5);

    let load = Load { callers: 16, ..Load::default() };
    case.measure(TablePlan { load, ..plan("16 tasks share a client", "16 tasks") })?;
    compare(case, 3.0, 3.0);

    let busy = plan("A task beside 2 busy threads", "2 busy threads");
    case.measure(TablePlan { placement: Placement::Busy(2), rounds: 9, turn: BUSY_TURN, ..busy })?;
    compare(case, 1.0, 1.0);
    Ok(())
}

fn compare(case: &mut CaseRun, default_goal: f64, async_goal: f64) {
    for [to_default, to_async, socket] in FLAVOURS {
        case.compare(RATE, to_default, socket, AtLeast(default_goal));
        case.compare(RATE, to_async, socket, AtLeast(async_goal));
    }
}
