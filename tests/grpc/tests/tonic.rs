//! tonic's generated code over ringport. The Python tests pair it with grpcio's.

use std::time::Duration;

use futures_util::stream;
use ringport::grpc::{Channel, ChannelBuilder, Listening, Server};
use ringport::{LinkKind, Session};
use ringport_grpc_interop::cases::{self, Stub, open_stream, request, sizes};
use ringport_grpc_interop::generated::test_service_server::{TestService, TestServiceServer};
use ringport_grpc_interop::generated::{Empty, Request, Response};
use ringport_grpc_interop::service::{self, Interop};
use ringport_test_support::*;
use tokio::sync::{mpsc, oneshot};
use tonic::codec::CompressionEncoding::Gzip;
use tonic::{Code, Result, Status, Streaming};

on_both_links!(
    the_interop_cases_pass_on_either_kind_of_runtime,
    interceptors_work_on_both_sides_and_a_status_keeps_its_details,
    a_cancel_or_a_deadline_drops_the_handlers_future,
    a_cancelled_stream_of_requests_does_not_pass_for_a_whole_one,
    limits_on_messages_and_compression_are_tonics,
    long_streams_arrive_whole_and_in_order,
    a_channel_fails_fast_or_waits_and_outlives_its_server,
    a_channel_falls_back_to_real_grpc_and_returns,
    a_graceful_shutdown_lets_a_call_finish,
    a_wrong_token_is_unauthenticated,
);
on_shared_memory!(an_address_of_grpcs_own_gets_shared_memory);

/// A service whose unary calls the test answers.
struct Manual(mpsc::UnboundedSender<(tonic::Request<Empty>, oneshot::Sender<()>)>);
type Calls = mpsc::UnboundedReceiver<(tonic::Request<Empty>, oneshot::Sender<()>)>;

#[tonic::async_trait]
impl TestService for Manual {
    async fn empty_call(&self, request: tonic::Request<Empty>) -> Result<tonic::Response<Empty>> {
        let (answer, answered) = oneshot::channel();
        self.0.send((request, answer)).unwrap();
        answered.await.map(|()| Empty {}.into()).map_err(|_| Status::aborted("dropped"))
    }
}

fn run<T>(test: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(test)
}

fn server() -> Server {
    Server::builder().settings(|server| server.token(token()))
}

fn options() -> ChannelBuilder {
    Channel::builder().session(builder())
}

async fn interop(address: &str) -> Listening {
    service::listen(address, |server| server.token(token())).await
}

async fn manual(link: LinkKind) -> (Listening, Calls) {
    let (sender, calls) = mpsc::unbounded_channel();
    let server = server().add_service(TestServiceServer::new(Manual(sender)));
    (server.listen(fresh_address(link)).await.unwrap(), calls)
}

async fn stub(server: &Listening) -> Stub {
    Stub::new(options().connect(server.address()).await.unwrap())
}

async fn empty_call(mut stub: Stub) -> Code {
    stub.empty_call(Empty {}).await.map_or_else(|status| status.code(), |_| Code::Ok)
}

fn the_interop_cases_pass_on_either_kind_of_runtime(link: LinkKind) {
    let test = async || {
        let (server, mut count) = (interop(&fresh_address(link)).await, 0);
        let channel = options().connect(server.address()).await.unwrap();
        cases::run_all(&channel, |_| count += 1).await;
        assert_eq!((count, channel.link()), (14, Some(link)));
    };
    run(test());
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(test());
}

fn interceptors_work_on_both_sides_and_a_status_keeps_its_details(link: LinkKind) {
    run(async {
        let check = move |request: tonic::Request<()>| {
            assert_eq!(request.extensions().get::<Session>().unwrap().link(), link);
            assert_eq!(request.remote_addr().is_some(), link == LinkKind::Tcp);
            let mut refusal =
                Status::with_details(Code::Unauthenticated, "who?", vec![0xff].into());
            refusal.metadata_mut().insert("realm", "tests".parse().unwrap());
            request.metadata().contains_key("authorization").then_some(request).ok_or(refusal)
        };
        let guarded = server().add_service(TestServiceServer::with_interceptor(Interop, check));
        let server = guarded.listen(fresh_address(link)).await.unwrap();
        let channel = options().connect(server.address()).await.unwrap();

        let status = Stub::new(channel.clone()).empty_call(Empty {}).await.unwrap_err();
        let seen = (status.code(), status.message(), status.details());
        assert_eq!(seen, (Code::Unauthenticated, "who?", &[0xff][..]));
        assert_eq!(status.metadata().get("realm").unwrap(), "tests");
        let sign = |mut request: tonic::Request<()>| {
            request.metadata_mut().insert("authorization", "Bearer x".parse().unwrap());
            Ok(request)
        };
        Stub::with_interceptor(channel, sign).empty_call(Empty {}).await.unwrap();
    });
}

fn a_cancel_or_a_deadline_drops_the_handlers_future(link: LinkKind) {
    run(async {
        let (server, mut calls) = manual(link).await;
        let call = tokio::spawn(empty_call(stub(&server).await));
        let (request, mut answer) = calls.recv().await.unwrap();
        assert!(!request.metadata().contains_key("grpc-timeout"));
        call.abort();
        answer.closed().await;

        // A call that arrives too late is not run.
        for timeout in (0..10).map(|doublings| BRIEFLY * (1 << doublings)) {
            let channel = options().timeout(timeout).connect(server.address()).await.unwrap();
            assert_eq!(empty_call(Stub::new(channel)).await, Code::DeadlineExceeded);
            if let Ok((request, mut answer)) = calls.try_recv() {
                assert!(request.metadata().contains_key("grpc-timeout"));
                return answer.closed().await;
            }
        }
        panic!("no call was run");
    });
}

fn a_cancelled_stream_of_requests_does_not_pass_for_a_whole_one(link: LinkKind) {
    struct Keeper(mpsc::UnboundedSender<Streaming<Request>>);
    #[tonic::async_trait]
    impl TestService for Keeper {
        async fn streaming_input_call(
            &self,
            requests: tonic::Request<Streaming<Request>>,
        ) -> Result<tonic::Response<Response>> {
            self.0.send(requests.into_inner()).unwrap();
            std::future::pending().await
        }
    }
    run(async {
        let (keeper, mut kept) = mpsc::unbounded_channel();
        let server = server().add_service(TestServiceServer::new(Keeper(keeper)));
        let server = server.listen(fresh_address(link)).await.unwrap();
        let (mut stub, (sender, requests)) = (stub(&server).await, open_stream());
        let call = tokio::spawn(async move { stub.streaming_input_call(requests).await });
        let mut received = kept.recv().await.unwrap();
        sender.send(request(1, &[])).unwrap();
        assert_eq!(received.message().await.unwrap().unwrap().payload, [0]);
        call.abort();
        assert_eq!(received.message().await.unwrap_err().code(), Code::Aborted);
    });
}

fn limits_on_messages_and_compression_are_tonics(link: LinkKind) {
    run(async {
        let service = TestServiceServer::new(Interop).accept_compressed(Gzip).send_compressed(Gzip);
        let server = server().add_service(service.max_decoding_message_size(100 << 20));
        let server = server.listen(fresh_address(link)).await.unwrap();
        let mut stub = stub(&server).await;
        let status = stub.unary_call(request(0, &[5 << 20])).await.unwrap_err();
        assert_eq!(status.code(), Code::OutOfRange);
        let status = stub.unary_call(request(65 << 20, &[])).await.unwrap_err();
        assert_eq!(status.code(), Code::ResourceExhausted);

        let mut stub = stub.send_compressed(Gzip).accept_compressed(Gzip);
        let response = stub.unary_call(request(100_000, &[100_000])).await.unwrap();
        assert_eq!(response.into_inner().payload.len(), 100_000);
        let requests = stream::iter([request(5000, &[]), request(7, &[])]);
        assert_eq!(stub.streaming_input_call(requests).await.unwrap().into_inner().total, 5007);
    });
}

fn long_streams_arrive_whole_and_in_order(link: LinkKind) {
    run(async {
        let server = interop(&fresh_address(link)).await;
        let expected: Vec<_> =
            (0..20_000).map(|n| if n % 999 == 0 { 70_000 } else { n % 300 }).collect();
        let requests = expected.clone().into_iter().map(|size| request(size as usize, &[size]));
        let responses = stub(&server).await.full_duplex_call(stream::iter(requests)).await;
        assert!(sizes(responses.unwrap().get_mut()).await.unwrap() == expected);
    });
}

fn a_channel_fails_fast_or_waits_and_outlives_its_server(link: LinkKind) {
    run(async {
        let address = lasting_address(link);
        assert_eq!(code(options().connect(&address).await), ringport::Code::Unreachable);
        let hasty = Stub::new(options().connect_lazy(&address).unwrap());
        let patient = Stub::new(options().wait_for_ready(true).connect(&address).await.unwrap());
        for _ in 0..2 {
            let waiting = tokio::spawn(empty_call(patient.clone()));
            assert_eq!(empty_call(hasty.clone()).await, Code::Unavailable);
            let server = interop(&address).await;
            assert_eq!(empty_call(hasty.clone()).await, Code::Ok);
            assert_eq!(waiting.await.unwrap(), Code::Ok);
            server.shutdown().await;
        }
    });
}

fn a_channel_falls_back_to_real_grpc_and_returns(link: LinkKind) {
    run(async {
        let (real, address) = (interop("grpc://127.0.0.1:0").await, lasting_address(link));
        let channel = options().connect(&format!("{address},{}", real.address())).await.unwrap();
        assert_eq!(channel.link(), None);
        cases::run_all(&channel, |_| {}).await;

        let near = server().listen(&address).await.unwrap();
        await_eq(|| channel.link(), Some(link));
        assert_eq!(empty_call(Stub::new(channel.clone())).await, Code::Unimplemented);
        near.shutdown().await;
        await_eq(|| channel.link(), None);
        assert_eq!(empty_call(Stub::new(channel)).await, Code::Ok);
    });
}

fn a_graceful_shutdown_lets_a_call_finish(link: LinkKind) {
    run(async {
        let (server, mut calls) = manual(link).await;
        let stub = stub(&server).await;
        let call = tokio::spawn(empty_call(stub.clone()));
        let (_, answer) = calls.recv().await.unwrap();
        let mut stopping = Box::pin(server.shutdown());
        assert!(tokio::time::timeout(Duration::ZERO, &mut stopping).await.is_err());
        assert_eq!(empty_call(stub).await, Code::Unavailable);
        answer.send(()).unwrap();
        assert_eq!(call.await.unwrap(), Code::Ok);
        stopping.await;
    });
}

fn a_wrong_token_is_unauthenticated(link: LinkKind) {
    run(async {
        let server = interop(&fresh_address(link)).await;
        let wrong = builder().token(ringport::Token::new("wrong").unwrap());
        let channel = Channel::builder().session(wrong).connect_lazy(server.address()).unwrap();
        // Shared memory goes by the user, and not by a token.
        let expected = if link == LinkKind::Tcp { Code::Unauthenticated } else { Code::Ok };
        assert_eq!(empty_call(Stub::new(channel)).await, expected);
    });
}

fn an_address_of_grpcs_own_gets_shared_memory(link: LinkKind) {
    run(async {
        let socket = format!("unix:{}", folder().join("grpc.sock").display());
        let (by_port, _by_path) = (interop("127.0.0.1:0").await, interop(&socket).await);
        let port = by_port.address().rsplit_once(':').unwrap().1;
        let local = [format!("http://localhost:{port}"), socket].map(|target| (target, Some(link)));
        for (target, link) in local.into_iter().chain([(format!("grpc://127.0.0.1:{port}"), None)])
        {
            let channel = Channel::connect(&target).await.unwrap();
            assert_eq!((channel.link(), empty_call(Stub::new(channel)).await), (link, Code::Ok));
        }
    });
}
