//! The cases in which the scheduler matters most: gaps between calls, many threads, and a busy
//! machine. Nothing is pinned.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Contestant::*, Load, Pause};
use rivals::work::Work;

use super::{BUSY_TURN, COMPUTING, Heat, P50, P99, RATE, Sheet};
use crate::race::Placement;
use crate::report::Bound::{AtLeast, AtMost};

const FIELD: [Contestant; 3] = [Ringport, Unix, RingportInline];
const TURN: Duration = Duration::from_millis(100);

pub(super) fn gaps(sheet: &mut Sheet) -> Result<()> {
    let load = Load { pause: Pause::Sleep(Duration::from_micros(200)), ..Load::default() };
    sheet.race(Heat { load, turn: TURN, ..Heat::unpinned("Calls 200 µs apart", &FIELD, 25) })?;
    sheet.compare(RATE, Ringport, Unix, AtLeast(1.0));
    sheet.compare(P50, Ringport, Unix, AtMost(1.0));
    Ok(())
}

pub(super) fn threads(sheet: &mut Sheet) -> Result<()> {
    let few = Load { callers: 4, ..Load::default() };
    let many = Load { callers: 16, handler: Work::lasting(COMPUTING), ..Load::default() };
    for (title, scene, load, goal) in [
        ("4 threads share a client", "4 threads", few, 2.0),
        ("16 threads share a client, and handlers compute for 20 µs", "16 threads", many, 1.0),
    ] {
        sheet.race(Heat { scene, load, turn: TURN, ..Heat::unpinned(title, &FIELD, 21) })?;
        sheet.compare(RATE, Ringport, Unix, AtLeast(goal));
    }
    Ok(())
}

pub(super) fn busy(sheet: &mut Sheet) -> Result<()> {
    for (threads, scene) in [(1, "1 busy thread"), (2, "2 busy threads"), (4, "4 busy threads")] {
        let (title, placement) = (format!("One caller beside {scene}"), Placement::Busy(threads));
        sheet.race(Heat {
            scene,
            placement,
            turn: BUSY_TURN,
            ..Heat::unpinned(&title, &FIELD, 9)
        })?;
        sheet.compare(RATE, Ringport, Unix, AtLeast(1.0));
        sheet.compare(P99, Ringport, Unix, AtMost(2.0));
    }
    Ok(())
}
