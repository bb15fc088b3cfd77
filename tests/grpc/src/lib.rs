//! The service and the 14 local cases of gRPC's interop test descriptions, in tonic.

#![allow(missing_docs, missing_debug_implementations, reason = "only tests use it")]

pub mod cases;
pub mod service;

#[allow(clippy::all, unreachable_pub, reason = "it is generated")]
pub mod generated {
    tonic::include_proto!("interop");
}

/// A request's metadata that the server gives back as a header.
pub const ECHO_HEADER: &str = "x-grpc-test-echo-initial";
/// A request's metadata that the server gives back as a trailer.
pub const ECHO_TRAILER: &str = "x-grpc-test-echo-trailing-bin";
