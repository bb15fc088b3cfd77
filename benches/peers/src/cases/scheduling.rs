//! The cases in which the scheduler matters most: gaps between calls, many threads, and a busy
//! machine. Nothing is pinned.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Contestant::*, Load, Pause};
use rivals::work::Work;

use super::{BUSY_TURN, COMPUTING, CaseRun, P50, P99, RATE, TablePlan};
use crate::report::Bound::{AtLeast, AtMost};
use crate::runner::Placement;

const CONTESTANTS: [Contestant; 3] = [Ringport, Unix, RingportInline];
const TURN: Duration = Duration::from_millis(100);

pub(super) fn gaps(case: &mut CaseRun) -> Result<()> {
    let load = Load { pause: Pause::Sleep(Duration::from_micros(200)), ..Load::default() };
    case.measure(TablePlan {
        load,
        turn: TURN,
        ..TablePlan::unpinned("Calls 200 µs apart", &CONTESTANTS, 25)
    })?;
    case.compare(RATE, Ringport, Unix, AtLeast(1.0));
    case.compare(P50, Ringport, Unix, AtMost(1.0));
    Ok(())
}

pub(super) fn threads(case: &mut CaseRun) -> Result<()> {
    let few = Load { callers: 4, ..Load::default() };
    let many = Load { callers: 16, handler: Work::lasting(COMPUTING), ..Load::default() };
    for (title, variant, load, goal) in [
        ("4 threads share a client", "4 threads", few, 2.0),
        ("16 threads share a client, and handlers compute for 20 µs", "16 threads", many, 1.0),
    ] {
        case.measure(TablePlan {
            variant,
            load,
            turn: TURN,
            ..TablePlan::unpinned(title, &CONTESTANTS, 21)
        })?;
        case.compare(RATE, Ringport, Unix, AtLeast(goal));
    }
    Ok(())
}

pub(super) fn busy(case: &mut CaseRun) -> Result<()> {
    for (threads, variant) in [(1, "1 busy thread"), (2, "2 busy threads"), (4, "4 busy threads")] {
        let (title, placement) = (format!("One caller beside {variant}"), Placement::Busy(threads));
        case.measure(TablePlan {
            variant,
            placement,
            turn: BUSY_TURN,
            ..TablePlan::unpinned(&title, &CONTESTANTS, 9)
        })?;
        case.compare(RATE, Ringport, Unix, AtLeast(1.0));
        case.compare(P99, Ringport, Unix, AtMost(2.0));
    }
    Ok(())
}
