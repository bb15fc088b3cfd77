//! The server's side of the cases.

use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use ringport::ServerBuilder;
use ringport::grpc::{Listening, Server};
use tonic::body::Body;
use tonic::codegen::BoxStream;
use tonic::{Result, Status, Streaming};
use tower::{Service, ServiceExt};

use crate::generated::test_service_server::{TestService, TestServiceServer};
use crate::generated::{Empty, Request, Response};
use crate::{ECHO_HEADER, ECHO_TRAILER};

pub struct Interop;

/// Serves the cases on `address`.
pub async fn listen(
    address: &str,
    settings: impl FnOnce(ServerBuilder) -> ServerBuilder,
) -> Listening {
    let server = Server::builder().settings(settings).layer(tower::layer::layer_fn(echo_metadata));
    server.add_service(TestServiceServer::new(Interop)).listen(address).await.unwrap()
}

/// A tonic handler cannot add trailers to a response that succeeds, so this is a layer.
fn echo_metadata(
    routes: ringport::grpc::Routes,
) -> impl Service<
    http::Request<Body>,
    Response = http::Response<Body>,
    Error = std::convert::Infallible,
    Future: Send,
> + Clone {
    tower::service_fn(move |request: http::Request<Body>| {
        let [header, trailer] = [ECHO_HEADER, ECHO_TRAILER].map(|name| {
            let entry = request.headers().get(name).map(|it| (name.parse().unwrap(), it.clone()));
            http::HeaderMap::from_iter(entry)
        });
        let responding = routes.clone().oneshot(request);
        async move {
            let mut response = responding.await?;
            response.headers_mut().extend(header);
            Ok(response.map(|body| match trailer.is_empty() {
                true => body,
                false => Body::new(body.with_trailers(async { Some(Ok(trailer)) })),
            }))
        }
    })
}

fn responses(request: Request) -> Result<impl Iterator<Item = Result<Response>>> {
    if request.code != 0 {
        return Err(Status::new(request.code.into(), request.details));
    }
    let of_size = |size| Ok(Response { payload: vec![0; size as usize], total: 0 });
    Ok(request.response_sizes.into_iter().map(of_size))
}

#[tonic::async_trait]
impl TestService for Interop {
    async fn empty_call(&self, _: tonic::Request<Empty>) -> Result<tonic::Response<Empty>> {
        Ok(Empty {}.into())
    }

    async fn unary_call(
        &self,
        request: tonic::Request<Request>,
    ) -> Result<tonic::Response<Response>> {
        Ok(responses(request.into_inner())?.next().transpose()?.unwrap_or_default().into())
    }

    async fn streaming_input_call(
        &self,
        requests: tonic::Request<Streaming<Request>>,
    ) -> Result<tonic::Response<Response>> {
        let add = async |total, request: Request| Ok(total + request.payload.len() as u32);
        let total = requests.into_inner().try_fold(0, add).await?;
        Ok(Response { payload: Vec::new(), total }.into())
    }

    async fn streaming_output_call(
        &self,
        request: tonic::Request<Request>,
    ) -> Result<tonic::Response<BoxStream<Response>>> {
        Ok(tonic::Response::new(Box::pin(stream::iter(responses(request.into_inner())?))))
    }

    async fn full_duplex_call(
        &self,
        requests: tonic::Request<Streaming<Request>>,
    ) -> Result<tonic::Response<BoxStream<Response>>> {
        let each = requests.into_inner().map(|request| responses(request?).map(stream::iter));
        Ok(tonic::Response::new(Box::pin(each.try_flatten())))
    }
}
