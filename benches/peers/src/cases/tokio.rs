//! The case whose callers are tokio tasks. Each of ringport's contestants is compared with the
//! socket on the same flavour of runtime.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant, Contestant::*, Load, Pause};
use rivals::work::Work;

use super::{BUSY_TURN, COMPUTING, Heat, RATE, Sheet};
use crate::race::Placement;
use crate::report::Bound::AtLeast;

/// For each flavour: the caller of a default service, that of an async service, and the socket.
const FLAVOURS: [[Contestant; 3]; 2] = [
    [TokioToDefault, TokioToAsync, TokioUnix],
    [TokioToDefaultCurrent, TokioToAsyncCurrent, TokioUnixCurrent],
];

pub(super) fn run(sheet: &mut Sheet) -> Result<()> {
    let heat = |title, scene| Heat {
        scene,
        turn: Duration::from_millis(100),
        ..Heat::unpinned(title, FLAVOURS.as_flattened(), 15)
    };
    sheet.race(heat("Calls from a tokio task", ""))?;
    compare(sheet, 5.0, 4.0);

    let load = Load { pause: Pause::Compute(Work::lasting(COMPUTING)), ..Load::default() };
    sheet.race(Heat { load, ..heat("A task computes for 20 µs between calls", "computing") })?;
    compare(sheet, 1.5, 1.5);

    let load = Load { callers: 16, ..Load::default() };
    sheet.race(Heat { load, ..heat("16 tasks share a client", "16 tasks") })?;
    compare(sheet, 3.0, 3.0);

    let busy = heat("A task beside 2 busy threads", "2 busy threads");
    sheet.race(Heat { placement: Placement::Busy(2), rounds: 9, turn: BUSY_TURN, ..busy })?;
    compare(sheet, 1.0, 1.0);
    Ok(())
}

fn compare(sheet: &mut Sheet, default_goal: f64, async_goal: f64) {
    for [to_default, to_async, socket] in FLAVOURS {
        sheet.compare(RATE, to_default, socket, AtLeast(default_goal));
        sheet.compare(RATE, to_async, socket, AtLeast(async_goal));
    }
}
