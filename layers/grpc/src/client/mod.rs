//! The channel for tonic's generated clients.

mod call;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{Request, Response};
use ringport_client::{Client, ClientBuilder};
use ringport_wire::link::LinkKind;
use ringport_wire::{Code, Error, Result};
use tonic::body::Body;
use tonic::transport::{self, Endpoint};
use tower::{BoxError, Service, ServiceExt};

use crate::address::Address;
use crate::headers;

/// What a generated client is made from, in place of `tonic::transport::Channel`. Clones share it.
///
/// It reconnects. While it has no session, a call goes to the address's gRPC target if there is one.
/// Otherwise it fails with `Unavailable`, unless the channel [waits](ChannelBuilder::wait_for_ready).
/// See the [module](crate) for an example.
#[derive(Clone, Debug)]
pub struct Channel(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    client: Option<Client>,
    fallback: Option<transport::Channel>,
    timeout: Option<Duration>,
    waits_for_ready: bool,
}

/// The options of a [`Channel`] that has not connected yet.
#[derive(Clone, Debug)]
#[must_use = "a channel does nothing until `connect` is called"]
pub struct ChannelBuilder {
    session: ClientBuilder,
    fallback: Option<transport::Channel>,
    timeout: Option<Duration>,
    waits_for_ready: bool,
}

impl Channel {
    /// Connects to `address`, such as `model`, `model,grpc://10.0.0.7:50051` or `http://[::1]:50051`.
    pub async fn connect(address: &str) -> Result<Self> {
        Self::builder().connect(address).await
    }

    /// Starts to set up a channel with options.
    pub fn builder() -> ChannelBuilder {
        let session = Client::builder();
        ChannelBuilder { session, fallback: None, timeout: None, waits_for_ready: false }
    }

    /// The link of ringport's that a call would take now, if it has one.
    pub fn link(&self) -> Option<LinkKind> {
        self.0.client.as_ref().filter(|client| client.has_session()).map(Client::link)
    }
}

impl ChannelBuilder {
    /// The options for ringport's entries, such as a token, TLS or `balance`.
    ///
    /// A channel always reconnects, and a call's own deadline takes the place of `reconnect_timeout`.
    pub fn session(mut self, options: ClientBuilder) -> Self {
        self.session = options;
        self
    }

    /// The real channel to fall back to, in place of the address's gRPC target. This is the way to give
    /// that TLS or any other setting of tonic's.
    pub fn fallback(mut self, channel: transport::Channel) -> Self {
        self.fallback = Some(channel);
        self
    }

    /// The longest that any call may take, streams included. A request may set a shorter time.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Whether a call waits for a server, up to its deadline, when there is nothing to fall back to.
    pub fn wait_for_ready(mut self, waits: bool) -> Self {
        self.waits_for_ready = waits;
        self
    }

    /// Connects, and fails if no server is there and the channel does not wait for one.
    pub async fn connect(self, address: &str) -> Result<Channel> {
        let has_own_fallback = self.fallback.is_some();
        let (mut shared, endpoint) = self.start(address)?;
        let mut failure = None;
        if let Some(client) = shared.client.clone() {
            let dial = move || client.wait_first_dials().and_then(|()| require_session(&client));
            match ringport_ipc::on_background_thread("ringport-dial", dial).await {
                Ok(()) => return Ok(Channel(Arc::new(shared))),
                Err(error) => failure = Some(error),
            }
        }
        match (endpoint, failure) {
            (Some(endpoint), _) => {
                let unreachable = |cause| {
                    let cause = tonic::Status::from_error(Box::new(cause));
                    let text = format!("cannot connect to `{address}`: {}", cause.message());
                    Error::new(Code::Unreachable, text).not_run()
                };
                shared.fallback = Some(endpoint.connect().await.map_err(unreachable)?);
            }
            (None, Some(error))
                if !has_own_fallback
                    && (!shared.waits_for_ready || error.code() != Code::Unreachable) =>
            {
                return Err(error);
            }
            _ => {}
        }
        Ok(Channel(Arc::new(shared)))
    }

    /// Returns at once, and connects in the background. With a gRPC target in the address, it must be
    /// called inside a Tokio runtime.
    #[doc(alias = "connect_lazily")]
    pub fn connect_lazy(self, address: &str) -> Result<Channel> {
        self.start(address).map(|(shared, _)| Channel(Arc::new(shared)))
    }

    /// Also gives the endpoint of the fallback, if that comes from the address.
    fn start(self, address: &str) -> Result<(Shared, Option<Endpoint>)> {
        let Self { session, fallback, timeout, waits_for_ready } = self;
        let address = Address::parse(address)?;
        let target = address.grpc.as_deref().filter(|_| fallback.is_none());
        let endpoint = target.map(endpoint_of).transpose()?;
        let fallback = fallback.or_else(|| endpoint.as_ref().map(Endpoint::connect_lazy));
        let session = session.reconnect_timeout(Duration::MAX);
        let client = address.entries(None).map(|entries| session.connect_in_background(&entries));
        Ok((Shared { client: client.transpose()?, fallback, timeout, waits_for_ready }, endpoint))
    }
}

fn endpoint_of(target: &str) -> Result<Endpoint> {
    let place = target.strip_prefix("dns:///").unwrap_or(target);
    let uri = if place.starts_with("unix:") { place.into() } else { format!("http://{place}") };
    Endpoint::from_shared(uri).map_err(|cause| {
        Error::new(Code::Invalid, format!("`{target}` is not a target for tonic: {cause}"))
    })
}

fn require_session(client: &Client) -> Result<()> {
    client.wait_connected_timeout(Duration::ZERO).map_err(|error| match error.code() {
        Code::TimedOut => Error::new(Code::Unreachable, error.message().to_owned()).not_run(),
        _ => error,
    })
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, BoxError>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Shared { client, fallback, timeout, waits_for_ready } = &*self.0;
        let own_timeout = request.headers().get(headers::TIMEOUT).and_then(headers::parse_timeout);
        let timeout = own_timeout.into_iter().chain(*timeout).min();
        match (client, fallback) {
            (Some(client), _) if fallback.is_none() || client.has_session() => {
                let response = call::start(client.clone(), request, timeout, *waits_for_ready);
                Box::pin(async { Ok(response.await?) })
            }
            (_, fallback) => {
                if let Some(header) = timeout.and_then(headers::format_timeout) {
                    request.headers_mut().insert(headers::TIMEOUT, header);
                }
                let fallback = fallback.clone().expect("an address has an entry or a target");
                Box::pin(async { Ok(fallback.oneshot(request).await?) })
            }
        }
    }
}
