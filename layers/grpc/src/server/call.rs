//! One ringport request, as a call of a tonic service.

use futures_util::stream;
use http::header::{HeaderMap, HeaderValue, TE};
use ringport_endpoint::{Peer, Request, Responder, Signals, SubChannel, UploadReader};
use ringport_wire::{Deadline, Error, Result};
use tonic::body::Body;
use tonic::transport::server::TcpConnectInfo;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::Layered;
use crate::framing::{self, MessageReader};
use crate::headers;
use crate::protocol::{ENCODING, METHOD, STATUS};

pub(super) async fn serve(service: Layered, request: Request, mut responder: Responder) {
    let respond = async { service.oneshot(to_http(request)?).await.map_err(Status::from_error) };
    let Some(response) = unless_cancelled(respond, || responder.signals()).await else {
        return responder.error(Error::cancelled());
    };
    let (parts, body) = response.unwrap_or_else(Status::into_http).into_parts();
    if parts.headers.contains_key(Status::GRPC_STATUS) {
        return finish(responder, Ok(parts.headers), None);
    } else if !parts.status.is_success() {
        return finish(responder, Err(status_of_http(parts.status)), None);
    }
    let added =
        headers::for_each_entry(&parts.headers, |name, value| responder.add_header(name, value));
    let mut messages = MessageReader::new(body, false);
    messages.read_what_is_ready().await;
    let is_ok =
        |trailers: &HeaderMap| trailers.get(Status::GRPC_STATUS).is_some_and(|it| it == "0");
    match (added, messages.end.take(), messages.only_message()) {
        (Err(error), ..) => responder.error(error),
        (_, Some(Ok(trailers)), only @ Some(_))
            if is_ok(&trailers) && !responder.is_congested() =>
        {
            finish(responder, Ok(trailers), only);
        }
        (_, end, _) => {
            messages.end = end;
            if let Err(error) = responder.send_headers() {
                return responder.error(error);
            }
            let records = responder.open();
            match unless_cancelled(write_all(messages, &records), || records.signals()).await {
                Some(Ok(end)) => finish(records.close(), end, None),
                Some(Err(error)) => records.answer(Err::<&[u8], _>(error)),
                None => records.answer(Err::<&[u8], _>(Error::cancelled())),
            }
        }
    }
}

/// The outcome of `work`, or `None` after dropping it. Most work never waits, and needs no `signals`.
async fn unless_cancelled<T>(
    work: impl Future<Output = T>,
    signals: impl FnOnce() -> Signals,
) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = async { signals().cancelled().await } => None,
    }
}

/// Writes every message, and gives how the body ended.
async fn write_all(
    mut messages: MessageReader,
    records: &SubChannel,
) -> Result<Result<HeaderMap, Status>> {
    loop {
        records.write_many_async(messages.messages()).await?;
        match messages.end.take() {
            Some(end) => return Ok(end),
            None => messages.read().await,
        }
    }
}

/// Answers with the status in `end`, which is a response's trailers or the error of its body.
fn finish<Phase>(
    mut responder: Responder<Phase>,
    end: Result<HeaderMap, Status>,
    message: Option<&[u8]>,
) {
    let trailers = end.unwrap_or_else(|status| status.into_http::<()>().into_parts().0.headers);
    let missing = || (Code::Internal, "the response has no status".into());
    let (code, details) = headers::status_in(&trailers).unwrap_or_else(missing);
    let mut add = |name: &str, value: &[u8]| responder.add_trailer(name, value);
    let mut added = headers::for_each_entry(&trailers, &mut add);
    if message.is_none() {
        added = added.and_then(|()| add(STATUS, i32::from(code).to_string().as_bytes()));
    }
    match (added, code) {
        (Err(error), _) => responder.error(error),
        (Ok(()), Code::Ok) => responder.body(message.unwrap_or_default()),
        (Ok(()), _) => responder.error(Error::failed(details)),
    }
}

/// What gRPC's clients make of a layer that answers in plain HTTP.
fn status_of_http(status: http::StatusCode) -> Status {
    let code = match status.as_u16() {
        400 => Code::Internal,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::Unknown,
    };
    Status::new(code, format!("the server answered with the HTTP status {status}"))
}

fn to_http(mut request: Request) -> Result<http::Request<Body>, Status> {
    let metadata = request.metadata();
    let path = metadata.get(METHOD).and_then(|path| path.parse::<http::Uri>().ok());
    let no_method = || Status::unimplemented(format!("the request has no valid `{METHOD}`"));
    let (uri, mut headers) = (path.ok_or_else(no_method)?, headers::leading(metadata)?);
    headers.insert(TE, HeaderValue::from_static("trailers"));
    if let Some(timeout) = request.time_remaining().and_then(headers::format_timeout) {
        headers.insert(headers::TIMEOUT, timeout);
    }
    let encoding = metadata.get(ENCODING).and_then(|name| HeaderValue::from_str(name).ok());
    let is_compressed = encoding.map(|name| headers.insert(ENCODING, name)).is_some();

    let mut extensions = http::Extensions::new();
    if let Peer::Network { address, .. } = request.session().peer() {
        extensions.insert(TcpConnectInfo { local_addr: None, remote_addr: Some(*address) });
    }
    extensions.insert(request.session().clone());

    let deadline = Deadline::after(request.time_remaining());
    let mut http = http::Request::new(match request.take_upload() {
        Some(upload) => body_of_upload(upload, is_compressed, deadline),
        None => {
            framing::body_of(stream::iter(framing::frames_of(request.into_body(), is_compressed)))
        }
    });
    (*http.method_mut(), *http.version_mut()) = (http::Method::POST, http::Version::HTTP_2);
    (*http.uri_mut(), *http.headers_mut(), *http.extensions_mut()) = (uri, headers, extensions);
    Ok(http)
}

fn body_of_upload(upload: UploadReader, is_compressed: bool, deadline: Deadline) -> Body {
    framing::body_of(stream::try_unfold(upload, move |mut upload| async move {
        match framing::next_frame(&mut upload, is_compressed).await {
            Ok(frame) => Ok(frame.map(|frame| (frame, upload))),
            Err(error) if error.code() == ringport_wire::Code::Busy => {
                Err(headers::status_of(&error))
            }
            Err(error) if deadline.has_passed() => Err(Status::deadline_exceeded(error.message())),
            // tonic would take `Cancelled` for the end, and so a part of the messages for all.
            Err(error) => Err(Status::aborted(error.message())),
        }
    }))
}
