//! Messages as tonic has them in a body, each behind a flag and a length, and as ringport's records.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::Stream;
use http::HeaderMap;
use http_body::{Body as _, Frame};
use http_body_util::StreamBody;
use ringport_client::Call;
use ringport_endpoint::UploadReader;
use tonic::Status;
use tonic::body::Body;

/// Bytes in front of a message: whether it is compressed, and its length.
const PREFIX_LEN: usize = 5;
/// Bytes up to which messages are copied together into one frame.
const FRAME_LEN: usize = 32 << 10;

pub(crate) type BodyItem = Result<Frame<Bytes>, Status>;

/// Takes the messages out of a body.
pub(crate) struct MessageReader {
    body: Body,
    /// What every message's flag must say.
    is_compressed: bool,
    /// The start of a message whose end has not been read.
    partial: BytesMut,
    /// Runs of whole messages that have been read and not taken, each still behind its prefix.
    runs: Vec<Bytes>,
    /// The number of messages in `runs`.
    count: usize,
    /// Once the body has ended: its trailers, or its error.
    pub(crate) end: Option<Result<HeaderMap, Status>>,
}

impl MessageReader {
    pub(crate) fn new(body: Body, is_compressed: bool) -> Self {
        Self {
            body,
            is_compressed,
            partial: BytesMut::new(),
            runs: Vec::new(),
            count: 0,
            end: None,
        }
    }

    /// The messages that have been read and not forgotten.
    pub(crate) fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.runs.iter().flat_map(|run| {
            let mut rest = &run[..];
            std::iter::from_fn(move || take_message(&mut rest))
        })
    }

    /// The message, if exactly one has been read.
    pub(crate) fn only_message(&self) -> Option<&[u8]> {
        self.messages().next().filter(|_| self.count == 1)
    }

    /// Reads, with no wait, as far as it takes to tell whether the body is a single message. Nothing
    /// else shows that a call is unary.
    pub(crate) async fn read_what_is_ready(&mut self) {
        poll_fn(|context| {
            while self.end.is_none() && self.count < 2 && self.poll_frame(context).is_ready() {}
            Poll::Ready(())
        })
        .await;
    }

    /// Forgets the messages so far, and waits for the next frame. The body must not have ended.
    pub(crate) async fn read(&mut self) {
        self.runs.clear();
        self.count = 0;
        poll_fn(|context| self.poll_frame(context)).await;
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.end = match frame.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => self.split(data).err().map(Err),
            Some(Err(status)) => Some(Err(status)),
            _ if !self.partial.is_empty() => Some(Err(Status::internal("a message is cut short"))),
            Some(Ok(Err(trailers))) => Some(Ok(trailers.into_trailers().unwrap_or_default())),
            None => Some(Ok(HeaderMap::new())),
        };
        Poll::Ready(())
    }

    fn split(&mut self, mut data: Bytes) -> Result<(), Status> {
        if !self.partial.is_empty() {
            self.partial.extend_from_slice(&data);
            if take_message(&mut &self.partial[..]).is_none() {
                return Ok(());
            }
            data = self.partial.split().freeze();
        }
        let mut rest = &data[..];
        while let (Some(&flag), Some(_)) = (rest.first(), take_message(&mut rest)) {
            if flag != u8::from(self.is_compressed) {
                return Err(Status::internal("a message's compression is not that of its call"));
            }
            self.count += 1;
        }
        self.partial.extend_from_slice(rest);
        data.truncate(data.len() - rest.len());
        self.runs.extend(Some(data).filter(|run| !run.is_empty()));
        Ok(())
    }
}

/// Takes the first message off `bytes`, if all of it is there.
fn take_message<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&[_, len @ ..], rest) = bytes.split_first_chunk::<PREFIX_LEN>()?;
    let message;
    (message, *bytes) = rest.split_at_checked(u32::from_be_bytes(len) as usize)?;
    Some(message)
}

/// A stream of records, on either side.
pub(crate) trait Records: Send {
    fn next(&mut self) -> impl Future<Output = ringport_wire::Result<Option<&[u8]>>> + Send;
    /// The next record if it has come. An error or the end is given again by [`Records::next`].
    fn next_if_ready(&mut self) -> Option<&[u8]>;
}

impl Records for Call {
    fn next(&mut self) -> impl Future<Output = ringport_wire::Result<Option<&[u8]>>> + Send {
        self.next_record_async()
    }

    fn next_if_ready(&mut self) -> Option<&[u8]> {
        self.try_next_record().ok()?
    }
}

impl Records for UploadReader {
    fn next(&mut self) -> impl Future<Output = ringport_wire::Result<Option<&[u8]>>> + Send {
        self.next_record_async()
    }

    fn next_if_ready(&mut self) -> Option<&[u8]> {
        self.try_next_record().ok()?
    }
}

/// A frame of the next record and of those that have come behind it, or `None` at the end.
pub(crate) async fn next_frame(
    records: &mut impl Records,
    is_compressed: bool,
) -> ringport_wire::Result<Option<Frame<Bytes>>> {
    let Some(first) = records.next().await? else { return Ok(None) };
    let mut frame = Vec::with_capacity(PREFIX_LEN + first.len());
    let mut record = Some(first);
    while let Some(message) = record {
        put_prefix(&mut frame, message.len(), is_compressed);
        frame.extend_from_slice(message);
        record = if frame.len() < FRAME_LEN { records.next_if_ready() } else { None };
    }
    Ok(Some(Frame::data(frame.into())))
}

/// The frames of one message. A large one is not copied.
pub(crate) fn frames_of(message: Vec<u8>, is_compressed: bool) -> impl Iterator<Item = BodyItem> {
    let is_large = message.len() > FRAME_LEN;
    let mut first = Vec::with_capacity(PREFIX_LEN + if is_large { 0 } else { message.len() });
    put_prefix(&mut first, message.len(), is_compressed);
    if !is_large {
        first.extend_from_slice(&message);
    }
    [first].into_iter().chain(is_large.then_some(message)).map(|it| Ok(Frame::data(it.into())))
}

fn put_prefix(frame: &mut Vec<u8>, len: usize, is_compressed: bool) {
    frame.put_u8(is_compressed.into());
    frame.put_u32(len as u32);
}

pub(crate) fn body_of(frames: impl Stream<Item = BodyItem> + Send + 'static) -> Body {
    Body::new(StreamBody::new(frames))
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};

    use super::*;

    #[test]
    fn messages_are_found_wherever_a_body_is_cut() {
        let whole = Bytes::from_static(b"\0\0\0\0\x02ab\0\0\0\0\0\0\0\0\0\x01c");
        for piece_len in 1..=whole.len() {
            let pieces: Vec<_> = whole.chunks(piece_len).map(Bytes::copy_from_slice).collect();
            let frames = pieces.into_iter().map(|piece| Ok(Frame::data(piece)));
            let mut reader = MessageReader::new(body_of(stream::iter(frames)), false);
            let mut found = Vec::new();
            while reader.end.is_none() {
                reader.read().now_or_never().unwrap();
                found.extend(reader.messages().map(<[u8]>::to_vec));
            }
            assert_eq!(found, [&b"ab"[..], b"", b"c"]);
            assert!(reader.end.unwrap().is_ok());
        }
    }
}
