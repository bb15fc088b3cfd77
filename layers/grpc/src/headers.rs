//! Metadata as tonic has it, in HTTP headers, and as ringport does.

use std::time::Duration;

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD};
use http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use ringport_wire::{Code, Deadline, Error, Metadata, Result};
use tonic::Status;

use crate::protocol::{self, Ending};

pub(crate) const TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
/// The largest number in a timeout.
const MAX_TIMEOUT_DIGITS: u128 = 99_999_999;
/// The units of a timeout, and their nanoseconds.
const UNITS: [(char, u64); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    NO_PAD.with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Calls `add` with each header that is a user's, and with the bytes of a binary one.
pub(crate) fn for_each_entry(
    headers: &HeaderMap,
    mut add: impl FnMut(&str, &[u8]) -> Result<()>,
) -> Result<()> {
    for (name, value) in headers.iter().filter(|(name, _)| !protocol::is_reserved(name.as_str())) {
        let not_base64 = |_| Error::new(Code::Protocol, format!("`{name}` is not in base64"));
        match Metadata::is_binary(name.as_str()) {
            true => add(name.as_str(), &BASE64.decode(value).map_err(not_base64)?)?,
            false => add(name.as_str(), value.as_bytes())?,
        }
    }
    Ok(())
}

/// Appends the entries that are a user's. It fails for a value that HTTP cannot hold.
pub(crate) fn append(headers: &mut HeaderMap, metadata: &Metadata) -> Result<(), Status> {
    for (name, value) in protocol::user_entries(metadata) {
        let value = match Metadata::is_binary(name) {
            true => HeaderValue::try_from(BASE64.encode(value)),
            false => HeaderValue::from_bytes(value),
        };
        let entry = HeaderName::from_bytes(name.as_bytes()).ok().zip(value.ok());
        let (name, value) =
            entry.ok_or_else(|| Status::internal(format!("the metadata `{name}` is not valid")))?;
        headers.try_append(name, value).map_err(|cause| Status::internal(cause.to_string()))?;
    }
    Ok(())
}

/// The headers that start a request or a response.
pub(crate) fn leading(metadata: &Metadata) -> Result<HeaderMap, Status> {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    append(&mut headers, metadata).map(|()| headers)
}

/// Appends the status and the trailers of `ending`.
pub(crate) fn append_ending(headers: &mut HeaderMap, ending: Ending) -> Result<(), Status> {
    append(headers, &ending.trailers)?;
    if ending.code == protocol::status::OK {
        headers.insert(Status::GRPC_STATUS, HeaderValue::from_static("0"));
        return Ok(());
    }
    Status::new(i32::from(ending.code).into(), ending.details).add_header(headers)
}

/// The code and the text of the status in `headers`, if they have one.
pub(crate) fn status_in(headers: &HeaderMap) -> Option<(tonic::Code, String)> {
    let code = tonic::Code::from_bytes(headers.get(Status::GRPC_STATUS)?.as_bytes());
    let decode = |text: &HeaderValue| {
        percent_encoding::percent_decode(text.as_bytes()).decode_utf8_lossy().into_owned()
    };
    Some((code, headers.get(Status::GRPC_MESSAGE).map(decode).unwrap_or_default()))
}

pub(crate) fn status_of(error: &Error) -> Status {
    Status::new(i32::from(protocol::code_of(error, Deadline::Never)).into(), error.message())
}

pub(crate) fn parse_timeout(value: &HeaderValue) -> Option<Duration> {
    let text = value.to_str().ok()?;
    UNITS.iter().find_map(|&(unit, nanoseconds)| {
        Duration::from_nanos(nanoseconds).checked_mul(text.strip_suffix(unit)?.parse().ok()?)
    })
}

/// The header for `time`, in the finest unit that it fits.
pub(crate) fn format_timeout(time: Duration) -> Option<HeaderValue> {
    let in_units =
        UNITS.map(|(unit, nanoseconds)| (time.as_nanos() / u128::from(nanoseconds), unit));
    let (count, unit) = in_units.into_iter().find(|(count, _)| *count <= MAX_TIMEOUT_DIGITS)?;
    HeaderValue::try_from(format!("{count}{unit}")).ok()
}
