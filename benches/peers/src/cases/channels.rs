//! The case of the channels: a ping-pong beside a plain call, and beside execnet.

use anyhow::Result;
use rivals::job::{Contestant::*, Pattern};
use rivals::python::{self, contestant};

use super::{CaseRun, P50, SMALL, TablePlan};
use crate::report::Bound::{AtLeast, AtMost};

pub(super) fn run(case: &mut CaseRun) -> Result<()> {
    let in_python @ [ours, execnet] = ["py_channel", "execnet_popen"].map(contestant);
    if in_python.into_iter().any(|contestant| case.runner.includes(contestant)) {
        python::install()?;
    }

    let contestants = [Floor, RingportInline, ChannelInline, Ringport, ChannelThread];
    case.measure(TablePlan::new("32-byte ping-pong", &contestants, Pattern::Call, &[SMALL], 31))?;
    case.compare(P50, ChannelInline, RingportInline, AtMost(3.0));
    case.compare(P50, ChannelThread, Ringport, AtMost(3.0));

    case.measure(TablePlan::new(
        "32-byte ping-pong in Python",
        &in_python,
        Pattern::Call,
        &[SMALL],
        31,
    ))?;
    case.compare(P50, execnet, ours, AtLeast(8.0));
    Ok(())
}
