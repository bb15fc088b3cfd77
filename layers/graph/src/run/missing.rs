//! The outcome of a job that needed bytes which no store has.

use crate::data::{Manifest, Type};
use crate::job::Outcome;
use crate::pins::{Fetcher, Operand};
use crate::status::{Fault, Reason};

/// If some bytes were missing, the outcome that names the input which should have had them.
pub(super) fn outcome(fetcher: &Fetcher<'_>) -> Option<Outcome> {
    let wanted = fetcher.missing()?;
    let lacks = |(index, input): (usize, &Operand)| {
        let holder = input.content;
        let lost = |wanted| Outcome::Missing { holder, wanted };
        if holder.checksum == wanted {
            return Some(lost(wanted));
        }
        // A deep input's list of members may have gone too, since the job parsed it.
        match (holder.kind == Type::Deep).then(|| fetcher.input(index))? {
            Ok(deep) => {
                let manifest = Manifest::of(&deep).ok()?;
                manifest.iter().any(|member| member.1.checksum == wanted).then(|| lost(wanted))
            }
            Err(_) => Some(lost(holder.checksum)),
        }
    };
    Some(match fetcher.inputs.iter().enumerate().find_map(lacks) {
        Some(missing) => missing,
        None => {
            Outcome::Failed(Fault::new(Reason::Lost, format!("no store has the bytes of {wanted}")))
        }
    })
}
