//! Call another process in a few hundred nanoseconds.
//!
//! A [`Server`] offers named services. A [`Client`] gives one address, and gets shared memory when
//! it can and TCP when it cannot, with the same behaviour on both: concurrent requests, streams,
//! cancel and graceful shutdown. An idle session uses no CPU, and nothing that a client does,
//! dying included, can hurt the server.
//!
//! ```
//! use ringport::{Client, Server};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let address = &folder.path().join("db").display().to_string();
//! let server = Server::builder()
//!     .service("upper", |request, responder| responder.body(request.body().to_ascii_uppercase()))
//!     .listen(address)?;
//!
//! let client = Client::connect(server.address())?;
//! assert_eq!(client.call("upper", "hello")?, "HELLO");
//! # Ok::<(), ringport::Error>(())
//! ```
//!
//! | to | server | client |
//! |---|---|---|
//! | call | [`Request`], [`Responder`] | [`Client::call`], [`Reply`] |
//! | stream to the client | [`Responder::open`], [`SubChannel`] | [`Client::submit`], [`Call`] |
//! | stream to the server | [`Request::take_upload`] | [`RequestBuilder::duplex`] |
//! | pass [`Metadata`] | [`Request::metadata`], [`Responder::add_trailer`] | [`RequestBuilder::metadata`], [`Reply::trailers`] |
//! | cancel | [`Signals`] | [`Call::cancel`], or drop the call |
//! | hand over a large buffer | [`Responder::attach`] | [`RequestBuilder::attach`], [`BlobMut`] |
//! | shut down | [`Server::start_shutdown`] | [`Client::shutdown`] |
//! | restart, or use several processes | [`ServerBuilder::shared`] | [`ClientBuilder::reconnect`], [`ClientBuilder::balance`] |
//!
//! An operation `x` that can wait also comes as `try_x`, `x_timeout` and `x_async`. The futures
//! work under any runtime, and the feature `tokio` adds async services.

#[cfg(feature = "groups")]
pub mod groups;

#[cfg(feature = "channel")]
#[doc(inline)]
pub use ringport_channel as channel;
pub use ringport_client::{
    Call, Canceller, Client, ClientBuilder, Fallback, Reply, RequestBuilder, UploadWriter,
};
#[cfg(feature = "tokio")]
pub use ringport_endpoint::typed_async;
#[cfg(feature = "json")]
pub use ringport_endpoint::typed_json;
#[cfg(all(feature = "json", feature = "tokio"))]
pub use ringport_endpoint::typed_json_async;
pub use ringport_endpoint::{
    Fresh, Next, Peer, Request, Responder, Server, ServerBuilder, Session, Signals, Streamed,
    SubChannel, SubChannelWriter, UploadReader, typed,
};
#[cfg(feature = "graph-core")]
#[doc(inline)]
pub use ringport_graph as graph;
#[cfg(feature = "grpc")]
#[doc(inline)]
pub use ringport_grpc as grpc;
pub use ringport_ipc::{Blob, BlobMut};
#[cfg(feature = "pipeline")]
#[doc(inline)]
pub use ringport_pipeline as pipeline;
#[cfg(feature = "tls")]
pub use ringport_tcp::{ClientTls, ServerTls};
pub use ringport_wire::admin::{RequestInfo, SessionInfo, Stats, Traffic};
pub use ringport_wire::codec::{decode, encode};
pub use ringport_wire::frame::Shutdown;
pub use ringport_wire::limits::Limits;
pub use ringport_wire::link::LinkKind;
pub use ringport_wire::{Code, Error, Metadata, Result, Token};

pub use ringport_wire::hook;

/// The examples in the manual are compiled, and run where they can be, as tests.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[cfg_attr(all(feature = "json", feature = "tokio"), doc = include_str!("../docs/guide.md"))]
#[cfg_attr(feature = "channel", doc = include_str!("../docs/channels.md"))]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../docs/restarts.md")]
struct RestartsPage;

#[cfg(all(doctest, feature = "grpc"))]
#[doc = include_str!("../docs/grpc.md")]
struct GrpcPage;

#[cfg(all(doctest, feature = "compression"))]
#[doc = include_str!("../docs/pipeline.md")]
struct PipelinePage;

#[cfg(all(doctest, feature = "groups"))]
#[doc = include_str!("../docs/groups.md")]
struct GroupsPage;

#[cfg(all(doctest, feature = "graph"))]
#[doc = include_str!("../docs/graph.md")]
struct GraphPage;

#[cfg(all(doctest, feature = "graph"))]
#[doc = include_str!("../docs/graph-sharing.md")]
struct GraphSharingPage;
