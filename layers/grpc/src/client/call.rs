//! One call of a tonic client, as a ringport request.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use ringport_client::{Call, Canceller, Client, UploadWriter};
use ringport_wire::{Code, Deadline, Metadata, Result};
use tokio::task::JoinHandle;
use tonic::Status;
use tonic::body::Body;

use crate::framing::{self, BodyItem, MessageReader};
use crate::headers;
use crate::protocol::{ENCODING, Ending, METHOD, SERVICE};

/// A call whose response is still to be read. Dropping it cancels the call.
struct RunningCall {
    call: Call,
    deadline: Deadline,
    // Dropped after the call, so that the server sees the cancel before the upload's end.
    upload: Option<UploadTask>,
}

/// Sends the rest of a request's messages, until this is dropped.
struct UploadTask {
    task: JoinHandle<()>,
    /// Why the task has cancelled the call, if it has.
    failure: Arc<OnceLock<Status>>,
}

/// Sends `request`, and resolves when its response has begun.
pub(super) async fn start(
    client: Client,
    request: Request<Body>,
    timeout: Option<Duration>,
    waits_for_ready: bool,
) -> Result<Response<Body>, Status> {
    let (deadline, (parts, body)) = (Deadline::after(timeout), request.into_parts());
    let metadata = metadata_of(&parts).map_err(|error| headers::status_of(&error))?;
    let builder = client.request(SERVICE).timeout(timeout).fail_fast(!waits_for_ready);
    let builder = builder.with_metadata(metadata);
    let mut messages = MessageReader::new(body, parts.headers.contains_key(ENCODING));
    messages.read_what_is_ready().await;
    let mut upload = None;
    let begun = match (messages.only_message(), &messages.end) {
        (_, Some(Err(status))) => return Err(status.clone()),
        (Some(only), Some(Ok(_))) => builder.call_with(only, with_headers).await,
        _ => match builder.duplex_async("").await {
            Ok((writer, call)) => {
                upload = Some(UploadTask::spawn(messages, writer, call.canceller()));
                with_headers(call).await
            }
            Err(error) => Err(error),
        },
    };
    let (headers, body) = match begun {
        Ok((call, headers)) => {
            (headers::leading(&headers)?, RunningCall { call, deadline, upload }.into_body())
        }
        Err(error) => {
            upload.as_ref().map_or(Ok(()), UploadTask::check)?;
            let (ending, _) = Ending::of(Err(error), deadline);
            let mut headers = headers::leading(&ending.headers)?;
            headers::append_ending(&mut headers, ending).map(|()| (headers, Body::empty()))?
        }
    };
    let mut response = Response::new(body);
    (*response.headers_mut(), *response.version_mut()) = (headers, http::Version::HTTP_2);
    Ok(response)
}

fn metadata_of(request: &http::request::Parts) -> Result<Metadata> {
    let mut metadata = Metadata::default();
    metadata.add(METHOD, request.uri.path().as_bytes())?;
    if let Some(encoding) = request.headers.get(ENCODING) {
        metadata.add(ENCODING, encoding.as_bytes())?;
    }
    headers::for_each_entry(&request.headers, |name, value| metadata.add(name, value))?;
    Ok(metadata)
}

async fn with_headers(mut call: Call) -> Result<(Call, Metadata)> {
    call.headers_async().await.map(|headers| (call, headers))
}

impl RunningCall {
    fn into_body(self) -> Body {
        let step = async |running: Option<Self>| {
            let mut running = running?;
            Some(match framing::next_frame(&mut running.call, false).await {
                Ok(Some(frame)) => (vec![Ok(frame)], Some(running)),
                // An error of the stream is that of the answer.
                _ => (running.last_frames().await.unwrap_or_else(|status| vec![Err(status)]), None),
            })
        };
        framing::body_of(stream::unfold(Some(self), step).flat_map(stream::iter))
    }

    async fn last_frames(self) -> Result<Vec<BodyItem>, Status> {
        let (ending, message) = Ending::of(self.call.wait_async().await, self.deadline);
        self.upload.as_ref().map_or(Ok(()), UploadTask::check)?;
        let mut trailers = HeaderMap::new();
        headers::append_ending(&mut trailers, ending)?;
        let message = message.into_iter().flat_map(|message| framing::frames_of(message, false));
        Ok(message.chain([Ok(Frame::trailers(trailers))]).collect())
    }
}

impl UploadTask {
    fn spawn(mut messages: MessageReader, mut writer: UploadWriter, canceller: Canceller) -> Self {
        let failure = Arc::<OnceLock<Status>>::default();
        let reported = Arc::clone(&failure);
        let task = tokio::spawn(async move {
            let status = loop {
                match writer.write_many_async(messages.messages()).await {
                    Err(error) if error.code() == Code::TooLarge => {
                        break headers::status_of(&error);
                    }
                    // The call has ended, or the service wants no more. Its answer says which.
                    Err(_) => return,
                    Ok(()) => {}
                }
                match messages.end.take() {
                    Some(Ok(_)) => return writer.finish(),
                    Some(Err(status)) => break status,
                    None => messages.read().await,
                }
            };
            reported.get_or_init(|| status);
            canceller.cancel();
        });
        Self { task, failure }
    }

    fn check(&self) -> Result<(), Status> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }
}

impl Drop for UploadTask {
    fn drop(&mut self) {
        self.task.abort();
    }
}
