//! A server whose handlers are Python functions.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyDict;
use ringport::pipeline::compression;
use ringport::{Limits, Request, Responder, ServerBuilder, ServerTls};

use crate::error::{OrRaise, invalid, raise};
use crate::exchange::{self, Exchange};
use crate::intake::IntakeSender;
use crate::operation::Operation;
use crate::options::{Options, Seconds, TokenArgument, shutdown_mode};

/// Starts a server. Each of `services` is a name, where the service runs, the function to call with
/// an `Exchange`, and whether it is for channels, so that the function takes a `Channel` too.
///
/// The requests of a service that runs on the `loop` go to an `Intake` instead of its function.
/// `start_intake` is called with the `Intake` when the first of them arrives.
#[pyfunction]
pub(crate) fn listen(
    py: Python<'_>,
    address: &str,
    services: Vec<(String, String, Py<PyAny>, bool)>,
    start_intake: Py<PyAny>,
    options: &Bound<'_, PyDict>,
) -> PyResult<Server> {
    crate::log::forward_to_python();
    crate::host::adopt_stack_size(py);
    let (mut builder, sender) = (configure(options)?, Arc::new(IntakeSender::new(start_intake)));
    for (index, (name, placement, function, takes_channel)) in services.into_iter().enumerate() {
        let (function, sender) = (Arc::new(function), Arc::clone(&sender));
        let handler = move |request: Request, responder: Responder| match takes_channel {
            true => exchange::handle_channel(Arc::clone(&function), request, responder),
            false => exchange::handle(&function, request, responder),
        };
        builder = match &*placement {
            "loop" => builder.inline_service(name, move |request, responder| {
                sender.push(index, Exchange::new(request, responder));
            }),
            "inline" => builder.inline_service(name, handler),
            "pool" => builder.pooled_service(name, handler),
            _ => builder.service(name, handler),
        };
    }
    py.detach(|| builder.listen(address)).map(|server| Server(Arc::new(server))).or_raise(py)
}

fn configure(given: &Bound<'_, PyDict>) -> PyResult<ServerBuilder> {
    let (py, mut options, mut b) = (given.py(), Options::new(given)?, ringport::Server::builder());
    b = options.apply("token", b, |b, TokenArgument(token)| b.token(token))?;
    b = options.apply("admin_token", b, |b, TokenArgument(token)| b.admin_token(token))?;
    b = options.apply("no_auth", b, ServerBuilder::no_auth)?;
    b = options.apply("shared", b, ServerBuilder::shared)?;
    b = options.apply("insecure", b, ServerBuilder::insecure)?;
    b = options.apply("allow_uids", b, |b, ids: Vec<u32>| {
        ids.into_iter().fold(b, ServerBuilder::allow_uid)
    })?;
    b = options.apply("allow_gids", b, |b, ids: Vec<u32>| {
        ids.into_iter().fold(b, ServerBuilder::allow_gid)
    })?;
    b = options.apply("status_board", b, ServerBuilder::status_board)?;
    b = options.apply("handshake_timeout", b, |b, Seconds(time)| b.handshake_timeout(time))?;
    b = options.apply("keep_alive", b, |b, Seconds(time)| b.keep_alive(time))?;
    b = options.apply("idle_timeout", b, |b, Seconds(time)| b.idle_timeout(time))?;
    b = options.apply("busy_wait", b, |b, Seconds(time)| b.busy_wait(time))?;
    b = options.apply("stack_size", b, ServerBuilder::stack_size)?;
    if options.take("compression")? == Some(true) {
        b = b.stages(compression::all());
    }
    b = b.limits(limits(&mut options)?);
    b = match (options.file("tls_cert")?, options.file("tls_key")?, options.file("tls_client_ca")?)
    {
        (None, None, None) => b,
        (Some(cert), Some(key), None) => b.tls(ServerTls::new(&cert, &key).or_raise(py)?),
        (Some(cert), Some(key), Some(ca)) => {
            b.tls(ServerTls::mutual(&cert, &key, &ca).or_raise(py)?)
        }
        _ => return Err(raise(py, &invalid("TLS needs both tls_cert and tls_key"))),
    };
    options.finish().map(|()| b)
}

fn limits(options: &mut Options<'_>) -> PyResult<Limits> {
    let mut limits = Limits::default();
    macro_rules! take {
        ($($name:ident),+) => {
            $(limits.$name = options.take(stringify!($name))?.unwrap_or(limits.$name);)+
        };
    }
    take!(max_sessions, admin_sessions, max_requests, max_message, session_memory, stream_window);
    take!(ring_size, max_blobs, max_blob_bytes, max_handlers, session_handlers);
    Ok(limits)
}

/// Python keeps each server alive until it has stopped, so dropping one never waits.
#[pyclass(frozen, module = "ringport._native")]
pub(crate) struct Server(Arc<ringport::Server>);

#[pymethods]
impl Server {
    fn address(&self) -> &str {
        self.0.address()
    }

    fn start_shutdown(&self, py: Python<'_>, force: bool) {
        py.detach(|| self.0.start_shutdown(shutdown_mode(force)));
    }

    fn wait(&self) -> Operation {
        let server = Arc::clone(&self.0);
        Operation::new(async move |_| {
            server.wait_async().await;
            Ok(())
        })
    }

    fn close(&self) -> Operation {
        let server = Arc::clone(&self.0);
        Operation::on_thread(move || {
            server.close();
            Ok(())
        })
    }
}
