//! The client's side of the cases. One that fails panics.

use std::time::Duration;

use futures_util::{FutureExt, Stream, TryStreamExt, stream};
use ringport::grpc::Channel;
use tokio::sync::mpsc::{self, UnboundedSender};
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Code, Result, Streaming};

use crate::generated::test_service_client::TestServiceClient;
use crate::generated::unimplemented_service_client::UnimplementedServiceClient;
use crate::generated::{Empty, Request, Response};
use crate::{ECHO_HEADER, ECHO_TRAILER};

const REQUEST_SIZES: [usize; 4] = [27182, 8, 1828, 45904];
const RESPONSE_SIZES: [u32; 4] = [31415, 9, 2653, 58979];

pub type Stub = TestServiceClient<Channel>;

/// Runs every case, and calls `passed` with the name of each.
pub async fn run_all(channel: &Channel, mut passed: impl FnMut(&str)) {
    macro_rules! run {
        ($($case:ident),+) => {
            $($case(channel.clone()).await; passed(stringify!($case));)+
        };
    }
    run!(empty_unary, large_unary, client_streaming, server_streaming, ping_pong, empty_stream);
    run!(custom_metadata, status_code_and_message, special_status_message);
    run!(unimplemented_method, unimplemented_service);
    run!(cancel_after_begin, cancel_after_first_response, timeout_on_sleeping_server);
}

pub fn request(payload: usize, response_sizes: &[u32]) -> Request {
    Request {
        payload: vec![0; payload],
        response_sizes: response_sizes.into(),
        ..Request::default()
    }
}

/// A stream of requests that goes on until the sender is dropped.
pub fn open_stream() -> (UnboundedSender<Request>, impl Stream<Item = Request> + Send) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    (sender, stream::poll_fn(move |context| receiver.poll_recv(context)))
}

/// The sizes of the responses that are left, or the status that ends them.
pub async fn sizes(responses: &mut Streaming<Response>) -> Result<Vec<u32>> {
    responses.map_ok(|response| response.payload.len() as u32).try_collect().await
}

async fn empty_unary(channel: Channel) {
    assert_eq!(Stub::new(channel).empty_call(Empty {}).await.unwrap().into_inner(), Empty {});
}

async fn large_unary(channel: Channel) {
    let response = Stub::new(channel).unary_call(request(271_828, &[314_159])).await.unwrap();
    assert!(response.into_inner().payload == [0; 314_159]);
}

async fn client_streaming(channel: Channel) {
    let requests = stream::iter(REQUEST_SIZES.map(|size| request(size, &[])));
    let response = Stub::new(channel).streaming_input_call(requests).await.unwrap();
    assert_eq!(response.into_inner().total, 74_922);
}

async fn server_streaming(channel: Channel) {
    let responses = Stub::new(channel).streaming_output_call(request(0, &RESPONSE_SIZES)).await;
    assert_eq!(sizes(responses.unwrap().get_mut()).await.unwrap(), RESPONSE_SIZES);
}

/// Some servers send their headers only with a response, so the `first` request cannot wait for them.
async fn start_duplex(
    channel: Channel,
    first: Request,
) -> (UnboundedSender<Request>, Streaming<Response>) {
    let (sender, requests) = open_stream();
    sender.send(first).unwrap();
    (sender, Stub::new(channel).full_duplex_call(requests).await.unwrap().into_inner())
}

async fn ping_pong(channel: Channel) {
    let ping = |turn: usize| request(REQUEST_SIZES[turn], &[RESPONSE_SIZES[turn]]);
    let (sender, mut responses) = start_duplex(channel, ping(0)).await;
    for (turn, size) in RESPONSE_SIZES.into_iter().enumerate() {
        if turn > 0 {
            sender.send(ping(turn)).unwrap();
        }
        assert_eq!(responses.message().await.unwrap().unwrap().payload.len(), size as usize);
    }
    drop(sender);
    assert_eq!(sizes(&mut responses).await.unwrap(), [0u32; 0]);
}

async fn empty_stream(channel: Channel) {
    let responses = Stub::new(channel).full_duplex_call(stream::empty()).await;
    assert_eq!(sizes(responses.unwrap().get_mut()).await.unwrap(), [0u32; 0]);
}

async fn custom_metadata(channel: Channel) {
    fn labelled<T>(message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.metadata_mut().insert(ECHO_HEADER, "test_initial_metadata_value".parse().unwrap());
        request.metadata_mut().insert_bin(ECHO_TRAILER, MetadataValue::from_bytes(&[0xab; 3]));
        request
    }
    let check = |headers: &MetadataMap, trailers: &MetadataMap| {
        assert_eq!(headers.get(ECHO_HEADER).unwrap(), "test_initial_metadata_value");
        assert_eq!(trailers.get_bin(ECHO_TRAILER).unwrap().to_bytes().unwrap()[..], [0xab; 3]);
    };
    let (mut stub, large) = (Stub::new(channel), request(271_828, &[314_159]));
    let response = stub.unary_call(labelled(large.clone())).await.unwrap();
    check(response.metadata(), response.metadata());

    let responses = stub.full_duplex_call(labelled(stream::iter([large]))).await.unwrap();
    let (headers, mut responses, _) = responses.into_parts();
    assert_eq!(sizes(&mut responses).await.unwrap(), [314_159]);
    check(&headers, &responses.trailers().await.unwrap().unwrap());
}

async fn check_status(channel: Channel, details: &str) {
    let mut stub = Stub::new(channel);
    let failing = Request { code: 2, details: details.into(), ..Request::default() };
    let unary = stub.unary_call(failing.clone()).await.unwrap_err();
    let duplex =
        async { sizes(stub.full_duplex_call(stream::iter([failing])).await?.get_mut()).await };
    for status in [unary, duplex.await.unwrap_err()] {
        assert_eq!((status.code(), status.message()), (Code::Unknown, details));
    }
}

async fn status_code_and_message(channel: Channel) {
    check_status(channel, "test status message").await;
}

async fn special_status_message(channel: Channel) {
    check_status(channel, "\t\ntest with whitespace\r\nand Unicode BMP ☺ and non-BMP 😈\t\n").await;
}

async fn unimplemented_method(channel: Channel) {
    let status = Stub::new(channel).unimplemented_call(Empty {}).await.unwrap_err();
    assert_eq!(status.code(), Code::Unimplemented);
}

async fn unimplemented_service(channel: Channel) {
    let status = UnimplementedServiceClient::new(channel).unimplemented_call(Empty {}).await;
    assert_eq!(status.unwrap_err().code(), Code::Unimplemented);
}

/// In tonic a cancel is a drop, which has no status. It shows in the stream of requests being let go.
async fn cancel_after_begin(channel: Channel) {
    let (sender, requests) = open_stream();
    assert!(Stub::new(channel.clone()).streaming_input_call(requests).now_or_never().is_none());
    await_release(sender, &channel).await;
    empty_unary(channel).await;
}

async fn cancel_after_first_response(channel: Channel) {
    let (sender, mut responses) = start_duplex(channel.clone(), request(27_182, &[31_415])).await;
    assert_eq!(responses.message().await.unwrap().unwrap().payload.len(), 31_415);
    drop(responses);
    await_release(sender, &channel).await;
    empty_unary(channel).await;
}

/// Over HTTP/2, tonic keeps a dropped call's stream of requests until that ends.
async fn await_release(sender: UnboundedSender<Request>, channel: &Channel) {
    if channel.link().is_some() {
        sender.closed().await;
    }
}

async fn timeout_on_sleeping_server(channel: Channel) {
    let (sender, requests) = open_stream();
    sender.send(request(27_182, &[])).unwrap();
    let (mut requests, is_real) = (tonic::Request::new(requests), channel.link().is_none());
    requests.set_timeout(Duration::from_millis(1));
    let status = Stub::new(channel).streaming_input_call(requests).await.unwrap_err();
    // tonic's own transport calls a timeout a cancel.
    assert!(
        status.code() == Code::DeadlineExceeded || (is_real && status.code() == Code::Cancelled)
    );
}
