//! The case of the channels: a ping-pong beside a plain call, and beside execnet.

use anyhow::Result;
use rivals::job::{Contestant::*, Pattern};
use rivals::python::{self, contestant};

use super::{Heat, P50, SMALL, Sheet};
use crate::report::Bound::{AtLeast, AtMost};

pub(super) fn run(sheet: &mut Sheet) -> Result<()> {
    let in_python @ [ours, execnet] = ["py_channel", "execnet_popen"].map(contestant);
    if in_python.into_iter().any(|contestant| sheet.track.admits(contestant)) {
        python::install()?;
    }

    let field = [Floor, RingportInline, ChannelInline, Ringport, ChannelThread];
    sheet.race(Heat::new("32-byte ping-pong", &field, Pattern::Call, &[SMALL], 31))?;
    sheet.compare(P50, ChannelInline, RingportInline, AtMost(3.0));
    sheet.compare(P50, ChannelThread, Ringport, AtMost(3.0));

    sheet.race(Heat::new(
        "32-byte ping-pong in Python",
        &in_python,
        Pattern::Call,
        &[SMALL],
        31,
    ))?;
    sheet.compare(P50, execnet, ours, AtLeast(8.0));
    Ok(())
}
