//! The server for tonic's generated services.

mod call;
mod real;
mod routes;

use std::convert::Infallible;
use std::fmt;
use std::sync::Mutex;

use bytes::Bytes;
use http::{Request, Response};
use ringport_common::sync::lock;
use ringport_endpoint::ServerBuilder;
use ringport_wire::Result;
use ringport_wire::frame::Shutdown;
use ringport_wire::limits::Limits;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::layer::util::{Identity, Stack};
use tower::util::BoxCloneService;
use tower::{BoxError, Layer, Service, ServiceExt};

use self::real::RealServer;
pub use self::routes::Routes;
use crate::address::Address;
use crate::protocol::{MAX_CALLS, SERVICE};

/// The routes inside their layers.
type Layered = BoxCloneService<Request<Body>, Response<Body>, BoxError>;

/// Serves generated services, in place of `tonic::transport::Server`.
///
/// A handler is first polled on its session's thread, and goes on as a task if it has to wait. A cancel
/// or a deadline drops its future. The request's extensions hold the `Session`. See the
/// [module](crate) for an example.
#[must_use = "a server does nothing until `serve` or `listen` is called"]
pub struct Server<Layers = Identity> {
    routes: Routes,
    layers: Layers,
    settings: ServerBuilder,
}

/// A [`Server`] that is running. Dropping it cancels the calls that came by ringport.
#[derive(Debug)]
#[must_use = "dropping a server stops it"]
pub struct Listening {
    address: String,
    ringport: Option<ringport_endpoint::Server>,
    real: Option<RealServer>,
}

impl Server {
    /// A server with no services and no layers.
    pub fn builder() -> Self {
        let mut limits = Limits::default();
        limits.max_requests = MAX_CALLS;
        let settings = ringport_endpoint::Server::builder().limits(limits);
        Self { routes: Routes::default(), layers: Identity::new(), settings }
    }
}

impl<Layers> Server<Layers> {
    /// Adds a generated service. It replaces any earlier one of its name.
    pub fn add_service<S, ResponseBody>(mut self, service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<ResponseBody>, Error = Infallible>,
        S: NamedService + Clone + Send + Sync + 'static,
        S::Future: Send + 'static,
        ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
        ResponseBody::Error: Into<BoxError>,
    {
        self.routes.add(service);
        self
    }

    /// Adds a tower layer around all the services. The first one that is added is the outermost.
    pub fn layer<Inner>(self, layer: Inner) -> Server<Stack<Inner, Layers>> {
        let Self { routes, layers, settings } = self;
        Server { routes, layers: Stack::new(layer, layers), settings }
    }

    /// Changes the settings for ringport's entries, as in `.settings(|server| server.shared(true))`.
    /// They start as the defaults, but allow a client 65,536 calls at once. Any services that are
    /// added to them are served too.
    pub fn settings(mut self, change: impl FnOnce(ServerBuilder) -> ServerBuilder) -> Self {
        self.settings = change(self.settings);
        self
    }
}

impl<Layers, S, ResponseBody> Server<Layers>
where
    Layers: Layer<Routes, Service = S>,
    S: Service<Request<Body>, Response = Response<ResponseBody>> + Clone + Send + 'static,
    S::Future: Send + 'static,
    S::Error: Into<BoxError> + 'static,
    ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
    ResponseBody::Error: Into<BoxError>,
{
    /// Serves on `address` for ever. It may be a `SocketAddr`, or text such as `model`,
    /// `model,grpc://0.0.0.0:50051` or `[::1]:50051`.
    pub async fn serve(self, address: impl fmt::Display) -> Result<()> {
        self.serve_with_shutdown(address, std::future::pending()).await
    }

    /// Like [`Server::serve`], until `signal` resolves and the running calls have ended.
    pub async fn serve_with_shutdown(
        self,
        address: impl fmt::Display,
        signal: impl Future<Output = ()>,
    ) -> Result<()> {
        let listening = self.listen(address).await?;
        signal.await;
        listening.shutdown().await;
        Ok(())
    }

    /// Like [`Server::serve`], and returns as soon as the server listens.
    pub async fn listen(self, address: impl fmt::Display) -> Result<Listening> {
        let address = Address::parse(&address.to_string())?;
        let service = self.layers.layer(self.routes).map_err(Into::<BoxError>::into);
        let service = Layered::new(service.map_response(|response| response.map(Body::new)));
        let real = RealServer::start(&address, service.clone()).await?;

        let service = Mutex::new(service);
        let settings = self.settings.async_service(SERVICE, move |request, responder| {
            call::serve(lock(&service).clone(), request, responder)
        });
        let entries = address.entries(real.as_ref().and_then(|real| real.port));
        let ringport = match entries.map(|entries| settings.listen(&entries)).transpose() {
            Err(error) if address.may_have_companion() => {
                tracing::warn!(%error, "serving real gRPC only");
                None
            }
            ringport => ringport?,
        };
        let own = ringport.as_ref().map(ringport_endpoint::Server::address);
        let all: Vec<_> = own.into_iter().chain(real.as_ref().map(|real| &*real.entry)).collect();
        Ok(Listening { address: all.join(","), ringport, real })
    }
}

impl Listening {
    /// The address to give to a [`Channel`](crate::Channel), with the real port in place of each 0.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Gives the address up, and waits until the running calls have ended. Dropping the future cancels
    /// those that came by ringport.
    pub async fn shutdown(self) {
        if let Some(server) = &self.ringport {
            server.start_shutdown(Shutdown::Graceful);
        }
        if let Some(real) = self.real {
            real.shutdown().await;
        }
        if let Some(server) = &self.ringport {
            server.wait_async().await;
        }
    }
}

impl<Layers> fmt::Debug for Server<Layers> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("routes", &self.routes).finish_non_exhaustive()
    }
}
