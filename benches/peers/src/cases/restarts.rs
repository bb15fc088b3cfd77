//! What a client pays for outliving its server, and what a second server process gives.

use std::time::Duration;

use anyhow::Result;
use rivals::job::Contestant::*;
use rivals::python::contestant;

use super::{Heat, P50, RATE, Sheet, python};
use crate::report::Bound::{AtLeast, AtMost};

pub(super) fn reconnecting(sheet: &mut Sheet) -> Result<()> {
    let field = [Ringport, RingportReconnecting];
    sheet.race(Heat::unpinned("32-byte round trip", &field, 101))?;
    sheet.compare(P50, RingportReconnecting, Ringport, AtMost(1.05));
    Ok(())
}

pub(super) fn workers(sheet: &mut Sheet) -> Result<()> {
    python::install(sheet)?;
    let field @ [one, two] = ["py_one_worker", "py_two_workers"].map(contestant);
    let heat = Heat::unpinned("A Python service of 5 ms of CPU, with 4 calls in flight", &field, 9);
    sheet.race(Heat { turn: Duration::from_millis(500), ..heat })?;
    sheet.compare(RATE, two, one, AtLeast(1.7));
    Ok(())
}
