//! The case in which generated gRPC code runs over ringport, and over gRPC on a Unix socket.

use std::time::Duration;

use anyhow::Result;
use rivals::job::{Contestant::*, Pattern};
use rivals::python::contestant;

use super::{CaseRun, RATE, RECORDS, TablePlan, python};
use crate::report::Bound::AtLeast;

const LARGE: usize = 1_000_000;

pub(super) fn run(case: &mut CaseRun) -> Result<()> {
    python::install(case)?;
    // Each of ringport's contestants, and its rival.
    let pairs = [
        ["grpc_py_ringport", "grpc_py_grpcio"].map(contestant),
        ["grpc_aio_ringport", "grpc_aio_grpcio"].map(contestant),
        [GrpcRingport, GrpcTonic],
        [GrpcRingportCurrent, GrpcTonicCurrent],
    ];
    let plan = |title, variant| TablePlan {
        variant,
        turn: Duration::from_millis(200),
        ..TablePlan::unpinned(title, pairs.as_flattened(), 9)
    };
    case.measure(plan("A unary gRPC call of 32 bytes", ""))?;
    for ([ours, rival], goal) in pairs.into_iter().zip([10.0, 5.0, 10.0, 10.0]) {
        case.compare(RATE, ours, rival, AtLeast(goal));
    }
    case.measure(TablePlan { sizes: &[LARGE], ..plan("A unary gRPC call of 1 MB", "") })?;
    for [ours, rival] in pairs {
        case.compare(RATE, ours, rival, AtLeast(3.0));
    }
    let stream = plan("A gRPC stream of 32-byte messages", "stream");
    case.measure(TablePlan { pattern: Pattern::Stream, ..stream })?;
    for [ours, rival] in pairs {
        case.compare(RECORDS, ours, rival, AtLeast(3.0));
    }
    Ok(())
}
