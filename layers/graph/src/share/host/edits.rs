//! The changes of an edit, from the form in which they travel.

use std::collections::HashMap;

use ringport_wire::{Code, Error, Result};

use crate::data::{Buffer, Change, Content};
use crate::limits::MAX_ORDINARY_EDIT;
use crate::protocol::parcel::{ReceivedBuffers, weight};
use crate::protocol::{Setting, TypedTexts};

/// Decodes the changes, and bounds their size unless they are an admin's. Bytes travel once however
/// often they are named, so a short message can stand for a huge edit.
pub(super) fn changes(
    settings: Vec<(String, Setting)>,
    texts: TypedTexts,
    buffers: Vec<Buffer>,
    is_admin: bool,
) -> Result<Vec<(String, Change)>> {
    let check = |bytes: usize| {
        if is_admin || bytes <= MAX_ORDINARY_EDIT {
            return Ok(());
        }
        let message = format!("only an admin may set over {MAX_ORDINARY_EDIT} bytes in one edit");
        Err(Error::new(Code::TooLarge, message))
    };
    check(buffers.iter().map(|buffer| buffer.len()).sum())?;
    let (incoming, mut values, mut total) = (ReceivedBuffers::new(buffers), HashMap::new(), 0);
    let weigh = |content: Content| {
        incoming.value(content.into()).and_then(|value| Ok((weight(&value)?, value)))
    };
    let change = |(accessor, setting)| match setting {
        Setting::Value(content) => {
            let (bytes, value) = values.entry(content).or_insert_with(|| weigh(content)).clone()?;
            total = bytes.saturating_add(total);
            check(total).map(|()| (accessor, Change::Value(value)))
        }
        Setting::Checksum(checksum) => Ok((accessor, Change::Checksum(checksum))),
        Setting::Unset => Ok((accessor, Change::Unset)),
    };
    let mut changes: Vec<_> = settings.into_iter().map(change).collect::<Result<_>>()?;
    for (index, text) in texts {
        if let Some((_, change)) = changes.get_mut(index as usize) {
            *change = Change::Text(text);
        }
    }
    Ok(changes)
}
