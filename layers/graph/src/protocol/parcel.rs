//! A message, with the bytes of the values that it names.
//!
//! Short values go at the end of the body. Long ones travel as a blob, which over shared memory is
//! not copied.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use ringport_client::{Client, RequestBuilder};
use ringport_common::text::truncate;
use ringport_endpoint::Responder;
use ringport_ipc::{Blob, BlobMut};
use ringport_wire::Result;
use ringport_wire::codec::{decode_prefix, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Ending, Report, SERVICE, VERSION};
use crate::data::{
    Buffer, ByChecksum, Checksum, Content, FullContent, Load, Manifest, Type, Value, invalid,
};
use crate::limits::{MAX_INLINE, MAX_MEMBERS, MAX_MESSAGE};
use crate::status::{Status, is_transient};

/// The body of a request or a reply, and the blob that goes with it if its values are long.
pub(crate) struct Parcel {
    pub(crate) body: Vec<u8>,
    blob: Option<Blob>,
}

/// Whether so many bytes would travel as a blob.
fn is_long(len: usize, max_message: usize) -> bool {
    len > MAX_INLINE.min(max_message / 2)
}

impl Parcel {
    pub(crate) fn pack(
        head: &impl Serialize,
        buffers: &[Buffer],
        max_message: usize,
    ) -> Result<Self> {
        let lens: Vec<_> = buffers.iter().map(|buffer| buffer.len() as u64).collect();
        lens.iter().try_for_each(|&len| Value::check_len(len))?;
        let (mut body, total) =
            (encode(&(VERSION, &lens, head))?, lens.iter().sum::<u64>() as usize);
        let blob = match buffers {
            _ if !is_long(total, max_message) => {
                buffers.iter().for_each(|buffer| body.extend_from_slice(buffer));
                None
            }
            [Buffer::Shared(blob)] => Some(blob.clone()),
            _ => {
                let mut blob = BlobMut::new(total)?;
                let mut rest = &mut blob[..];
                for buffer in buffers {
                    let place;
                    (place, rest) = rest.split_at_mut(buffer.len());
                    place.copy_from_slice(buffer);
                }
                Some(blob.seal()?)
            }
        };
        Ok(Self { body, blob })
    }

    /// The request for `order`, and its body.
    pub(crate) fn order<'a>(
        client: &'a Client,
        order: &impl Serialize,
        buffers: &[Buffer],
    ) -> Result<(RequestBuilder<'a>, Vec<u8>)> {
        let Self { body, blob } = Self::pack(order, buffers, client.max_message())?;
        Ok((blob.into_iter().fold(client.request(SERVICE), RequestBuilder::attach), body))
    }

    pub(crate) fn answer(responder: Responder, parcel: Result<Self>) {
        Self::send(responder, parcel, Responder::body);
    }

    /// Answers without waiting, for a thread that may be in the middle of somebody else's edit.
    pub(crate) fn try_answer(responder: Responder, parcel: Result<Self>) {
        Self::send(responder, parcel, Responder::try_body);
    }

    fn send(responder: Responder, parcel: Result<Self>, reply: fn(Responder, Vec<u8>)) {
        match parcel {
            Ok(Self { body, blob }) => {
                reply(blob.into_iter().fold(responder, Responder::attach), body);
            }
            Err(error) => responder.error(error),
        }
    }
}

/// Splits a parcel into its head and its buffers. Whatever lies between them is skipped, since a
/// later release may add fields there.
pub(crate) fn unpack<T: DeserializeOwned>(body: &[u8], blobs: &[Blob]) -> Result<(T, Vec<Buffer>)> {
    unpack_with_rest(body, blobs).map(|(head, _, buffers)| (head, buffers))
}

/// The same, with what lies between them.
pub(crate) fn unpack_with_rest<'a, T: DeserializeOwned>(
    body: &'a [u8],
    blobs: &[Blob],
) -> Result<(T, &'a [u8], Vec<Buffer>)> {
    let ((_version, lens), rest) = decode_prefix::<(u16, Vec<u64>)>(body)?;
    let (head, rest) = decode_prefix(rest)?;
    let malformed = || invalid("the message does not have the bytes that it announces");
    let total =
        lens.iter().try_fold(0_u64, |sum, &len| sum.checked_add(len)).ok_or_else(malformed)?;
    if lens.len() > 2 * MAX_MEMBERS {
        return Err(invalid(format!("a message has at most {} buffers", 2 * MAX_MEMBERS)));
    }
    lens.iter().try_for_each(|&len| Value::check_len(len))?;
    let bytes = blobs.first().map_or(rest, |blob| blob);
    let start = (bytes.len() as u64).checked_sub(total).ok_or_else(malformed)?;
    if let ([blob], [_], 0) = (blobs, &lens[..], start) {
        return Ok((head, rest, vec![Buffer::Shared(blob.clone())]));
    }
    let between = if blobs.is_empty() { &rest[..start as usize] } else { rest };
    let mut bytes = &bytes[start as usize..];
    let cut = |&len: &u64| bytes.split_off(..len as usize).unwrap_or_default().into();
    Ok((head, between, lens.iter().map(cut).collect()))
}

/// The bytes of these values and of their members, each once.
pub(crate) fn gather(values: &[Value], load: Load<'_>) -> Result<Vec<Buffer>> {
    let mut buffers = ByChecksum::default();
    for value in values {
        buffers.insert(value.checksum(), value.buffer().clone());
        for member in members(value)? {
            if let Entry::Vacant(entry) = buffers.entry(member.checksum) {
                entry.insert(value.carried(member).or_else(|_| load(member))?.buffer().clone());
            }
        }
    }
    Ok(buffers.into_values().collect())
}

pub(crate) fn members(value: &Value) -> Result<Vec<FullContent>> {
    match value.kind() {
        Type::Deep => Ok(Manifest::of(value)?.into_iter().map(|member| member.1).collect()),
        _ => Ok(Vec::new()),
    }
}

/// Bytes that have come from another process, under the checksums that they really have.
pub(crate) struct ReceivedBuffers(pub(crate) ByChecksum<Buffer>);

impl ReceivedBuffers {
    /// Hashes each buffer. A blob is copied, since to keep it would hold one of its session's few
    /// places for blobs.
    pub(crate) fn new(buffers: Vec<Buffer>) -> Self {
        let own = |buffer| match buffer {
            Buffer::Shared(blob) => Buffer::from(&*blob),
            other => other,
        };
        Self(buffers.into_iter().map(|buffer| (Checksum::of(&buffer), own(buffer))).collect())
    }

    /// The value of `content` with its members, after checking that the bytes are of its type.
    pub(crate) fn value(&self, content: FullContent) -> Result<Value> {
        let buffer = self.0.get(&content.checksum);
        let buffer = buffer.ok_or_else(|| {
            invalid(format!("the bytes of {} did not arrive", Content::from(content)))
        })?;
        let value = Value::known(content, buffer.clone());
        match content.kind {
            Type::Deep => {
                let (mut manifest, mut checked) = (Manifest::of(&value)?, HashMap::new());
                for (name, member) in manifest.clone() {
                    let member = checked.entry(member).or_insert_with(|| self.value(member));
                    manifest.insert(name, member.clone()?.full_content())?;
                }
                Ok(manifest.to_value().carrying(checked.into_values().flatten()))
            }
            Type::Str => value.as_str().map(drop).map(|()| value),
            kind => value.retyped(Type::Bytes).convert(kind),
        }
    }
}

/// The size in bytes of a value and the members that it carries, each as often as it is named.
pub(crate) fn weight(value: &Value) -> Result<usize> {
    let members = members(value)?.into_iter().map(|it| Ok(value.carried(it)?.as_bytes().len()));
    Ok(value.as_bytes().len() + members.sum::<Result<usize>>()?)
}

/// Bytes that the logs in one message may have, and that its failures' messages may have too. The
/// rest is for its other fields and its buffers.
fn room_for_text(max_message: usize) -> usize {
    max_message / 5
}

/// As much of the end of `log`, where its error usually is, as a message has room for.
pub(crate) fn fit_log(log: &str, max_message: usize) -> String {
    let start = log.len().saturating_sub(room_for_text(max_message));
    (start..log.len()).find_map(|start| log.get(start..)).unwrap_or_default().into()
}

fn fit_message(message: &str, max_message: usize) -> String {
    truncate(message, MAX_MESSAGE.min(room_for_text(max_message))).into()
}

/// `status`, with its causes cut to equal shares of a message.
pub(crate) fn fit_status(mut status: Status, max_message: usize) -> Status {
    if let Status::Void(causes) = &mut status {
        let share = max_message / causes.len().max(1);
        for cause in causes {
            cause.message = fit_message(&cause.message, share);
            cause.log = fit_log(&cause.log, share);
        }
    }
    status
}

impl Report {
    pub(crate) fn new(mut ending: Ending, log: &str, max_message: usize) -> Self {
        if let Ending::Failed(message) | Ending::Interrupted(message) = &mut ending {
            *message = fit_message(message, max_message);
        }
        Self { ending, log: fit_log(log, max_message) }
    }
}

impl Ending {
    pub(crate) fn of(result: &Result<Value>) -> Self {
        match result {
            Ok(value) => Self::Made(value.content()),
            Err(error) if is_transient(error) => Self::Interrupted(error.message().into()),
            Err(error) => Self::Failed(error.message().into()),
        }
    }
}
