//! Runs the clients and the services that tonic generates over ringport.
//!
//! [`Channel`] stands in for `tonic::transport::Channel`, and [`Server`] for `tonic::transport::Server`.
//! All four kinds of call work, with metadata, statuses, deadlines, cancel, interceptors and tower
//! layers. There is no HTTP/2 on the way: a unary call is one request and one reply. An address may also
//! name a real gRPC server, for other machines and other languages.
//!
//! ```
//! # use ringport_grpc::{Channel, Server};
//! use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let address = &folder.path().join("health").display().to_string();
//! let (_, health) = tonic_health::server::health_reporter();
//! let server = Server::builder().add_service(health).listen(address).await?;
//!
//! let mut client = HealthClient::new(Channel::connect(server.address()).await?);
//! let response = client.check(HealthCheckRequest::default()).await?;
//! assert_eq!(response.get_ref().status().as_str_name(), "SERVING");
//! # Ok(())
//! # }
//! ```

#[doc(hidden)]
pub mod address;
#[cfg(feature = "tonic")]
mod client;
#[cfg(feature = "tonic")]
mod framing;
#[cfg(feature = "tonic")]
mod headers;
#[doc(hidden)]
pub mod protocol;
#[cfg(feature = "tonic")]
mod server;

#[cfg(feature = "tonic")]
pub use self::client::{Channel, ChannelBuilder};
#[cfg(feature = "tonic")]
pub use self::server::{Listening, Routes, Server};
