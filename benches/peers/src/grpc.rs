//! The same generated stub and service, over ringport and over tonic's own transport on a Unix socket.

use std::task::Context as TaskContext;

use anyhow::{Context, Result};
use futures_util::stream;
use rivals::job::{Contestant, Entry, Job, Pattern};
use rivals::tasks::{self, AsyncStep};
use rivals::{child, payload};
use tokio::net::UnixListener;
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::codegen::BoxStream;
use tonic::{Request, Response, Streaming, transport};

use self::echo_client::EchoClient;
use self::echo_server::{Echo, EchoServer};

tonic::include_proto!("echo");

/// HTTP/2's windows and frames, large enough that a message of 1 MB never waits for either.
const WINDOW: u32 = 4 << 20;

/// Has glibc keep freed megabytes, as ringport does by itself. Otherwise a rival could spend most of a
/// large call on page faults.
fn keep_freed_memory() {
    std::hint::black_box(Vec::<u8>::with_capacity(4 << 20));
}

fn uses_ringport(contestant: Contestant) -> bool {
    matches!(contestant, Contestant::GrpcRingport | Contestant::GrpcRingportCurrent)
}

fn message(size: usize, step: u64) -> Message {
    let mut bytes = vec![0; size];
    payload::fill(&mut bytes, step);
    Message { payload: bytes.into() }
}

struct Service;

#[tonic::async_trait]
impl Echo for Service {
    async fn call(&self, request: Request<Message>) -> tonic::Result<Response<Message>> {
        Ok(request.into_inner().into())
    }

    async fn count(
        &self,
        request: Request<Message>,
    ) -> tonic::Result<Response<BoxStream<Message>>> {
        let size = request.get_ref().payload.len();
        Ok(Response::new(Box::pin(stream::iter((0..).map(move |step| Ok(message(size, step)))))))
    }
}

pub fn serve(job: &Job) -> Result<()> {
    let (path, service) = (job.folder.join("grpc"), EchoServer::new(Service));
    tasks::runtime(job.entry.contestant)?.block_on(async {
        if uses_ringport(job.entry.contestant) {
            let server = ringport::grpc::Server::builder().add_service(service);
            let server = server.listen(path.display()).await?;
            child::tell_parent(server.address())?;
            return std::future::pending().await;
        }
        keep_freed_memory();
        let listener = UnixListener::bind(&path)?;
        child::tell_parent(&format!("unix:{}", path.display()))?;
        let accept = move |context: &mut TaskContext| {
            listener.poll_accept(context).map_ok(|it| it.0).map(Some)
        };
        let server = transport::Server::builder()
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(WINDOW);
        Ok(server.serve_with_incoming(service, stream::poll_fn(accept)).await?)
    })
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    if uses_ringport(entry.contestant) {
        return tasks::run(entry, async {
            Ok(vec![Caller::new(ringport::grpc::Channel::connect(address).await?, entry)])
        });
    }
    keep_freed_memory();
    let endpoint = transport::Endpoint::from_shared(address.to_owned())?
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(WINDOW);
    tasks::run(entry, async { Ok(vec![Caller::new(endpoint.connect().await?, entry)]) })
}

struct Caller<Channel> {
    client: EchoClient<Channel>,
    entry: Entry,
    stream: Option<Streaming<Message>>,
}

impl<Channel: GrpcService<Body, ResponseBody = Body>> Caller<Channel> {
    fn new(channel: Channel, entry: Entry) -> Self {
        Self { client: EchoClient::new(channel), entry, stream: None }
    }
}

impl<Channel> AsyncStep for Caller<Channel>
where
    Channel: GrpcService<Body, ResponseBody = Body, Future: Send> + Send + 'static,
{
    async fn take(&mut self, step: u64) -> Result<()> {
        let Entry { size, pattern, .. } = self.entry;
        let reply = match &mut self.stream {
            Some(stream) => stream.message().await?,
            None if pattern == Pattern::Stream => {
                let stream = self.client.count(message(size, 0)).await?.into_inner();
                self.stream.insert(stream).message().await?
            }
            None => Some(self.client.call(message(size, step)).await?.into_inner()),
        };
        payload::check(&reply.context("the stream has ended")?.payload, size, step)
    }
}
