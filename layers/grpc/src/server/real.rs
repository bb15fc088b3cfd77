//! tonic's own server, for an address that has a gRPC target.

use futures_util::{Stream, stream};
use ringport_wire::{Code, Error, Result};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::transport::Server;
use tonic::transport::server::{Connected, TcpIncoming};

use super::Layered;
use crate::address::Address;

/// Dropping it starts a graceful shutdown.
#[derive(Debug)]
pub(super) struct RealServer {
    /// Its entry in a client's address.
    pub(super) entry: String,
    pub(super) port: Option<u16>,
    stop: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl RealServer {
    pub(super) async fn start(address: &Address, service: Layered) -> Result<Option<Self>> {
        let Some(target) = &address.grpc else { return Ok(None) };
        let refused = |cause: std::io::Error| match cause.kind() {
            std::io::ErrorKind::AddrInUse => {
                Error::new(Code::AddressInUse, format!("`{target}` is in use"))
            }
            _ => Error::system(format_args!("listen on `{target}`"), cause),
        };
        if let Some(path) = address.unix_path() {
            let listener = UnixListener::bind(path).map_err(refused)?;
            let accept = move |context: &mut std::task::Context<'_>| {
                listener.poll_accept(context).map_ok(|(stream, _)| stream).map(Some)
            };
            return Ok(Some(Self::spawn(target.clone(), None, stream::poll_fn(accept), service)));
        }
        let listener = TcpListener::bind(&**target).await.map_err(refused)?;
        let bound = listener.local_addr().map_err(refused)?;
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        Ok(Some(Self::spawn(format!("grpc://{bound}"), Some(bound.port()), incoming, service)))
    }

    fn spawn<Connection: AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static>(
        entry: String,
        port: Option<u16>,
        incoming: impl Stream<Item = std::io::Result<Connection>> + Send + 'static,
        service: Layered,
    ) -> Self {
        let (stop, stopped) = oneshot::channel();
        let signal = async { _ = stopped.await };
        let serving = Server::builder().serve_with_incoming_shutdown(service, incoming, signal);
        let task = tokio::spawn(async {
            if let Err(error) = serving.await {
                tracing::error!(%error, "the gRPC server has stopped");
            }
        });
        Self { entry, port, stop, task }
    }

    pub(super) async fn shutdown(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
