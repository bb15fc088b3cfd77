//! The choice of a service by a call's path.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::{BoxError, Service, ServiceExt};

type Responding = Pin<Box<dyn Future<Output = Result<Response<Body>, Infallible>> + Send>>;
type Route = Arc<dyn Fn(Request<Body>) -> Responding + Send + Sync>;

/// All of a [`Server`](super::Server)'s services as one, which is what its layers wrap.
#[derive(Clone, Default)]
pub struct Routes(Arc<BTreeMap<&'static str, Route>>);

impl Routes {
    pub(super) fn add<S, ResponseBody>(&mut self, service: S)
    where
        S: Service<Request<Body>, Response = Response<ResponseBody>, Error = Infallible>,
        S: NamedService + Clone + Send + Sync + 'static,
        S::Future: Send + 'static,
        ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
        ResponseBody::Error: Into<BoxError>,
    {
        let service = service.map_response(|response: Response<_>| response.map(Body::new));
        let route = move |request| Box::pin(service.clone().oneshot(request)) as Responding;
        Arc::make_mut(&mut self.0).insert(S::NAME, Arc::new(route));
    }
}

impl Service<Request<Body>> for Routes {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Responding;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Responding {
        match request.uri().path().split('/').nth(1).and_then(|name| self.0.get(name)) {
            Some(route) => route(request),
            None => Box::pin(async { Ok(Status::unimplemented("").into_http()) }),
        }
    }
}

impl fmt::Debug for Routes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
