//! The least that tonic can do: a unary call of raw bytes, with no protobuf and no router, on a
//! runtime with one thread.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use anyhow::Result;
use bytes::{Buf, BufMut, Bytes};
use tokio::runtime::{Builder, Runtime};
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::codegen::http::uri::PathAndQuery;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::server::UnaryService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};

use crate::job::Entry;
use crate::{child, payload};

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

pub fn serve() -> Result<()> {
    runtime()?.block_on(async {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
        child::tell_parent(&format!("http://{}", incoming.local_addr()?))?;
        Ok(Server::builder().serve_with_incoming(Route, incoming).await?)
    })
}

pub fn call(entry: Entry, address: &str) -> Result<()> {
    let runtime = runtime()?;
    let endpoint = Endpoint::from_shared(address.to_owned())?.tcp_nodelay(true);
    let mut client = tonic::client::Grpc::new(runtime.block_on(endpoint.connect())?);
    child::run(entry, |step| {
        let mut request = vec![0; entry.size];
        payload::fill(&mut request, step);
        runtime.block_on(async {
            client.ready().await?;
            let path = PathAndQuery::from_static("/b/e");
            let reply = client.unary(Request::new(request.into()), path, Raw).await?;
            payload::check(reply.get_ref(), entry.size, step)
        })
    })
}

/// Sends every request to [`Echo`].
#[derive(Clone)]
struct Route;

impl Service<http::Request<Body>> for Route {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(async { Ok(tonic::server::Grpc::new(Raw).unary(Echo, request).await) })
    }
}

struct Echo;

impl UnaryService<Bytes> for Echo {
    type Response = Bytes;
    type Future = Ready<Result<Response<Bytes>, Status>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        ready(Ok(Response::new(request.into_inner())))
    }
}

/// The codec whose messages are their own bytes.
struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
