//! Opening a connection to RabbitMQ.

use std::sync::Arc;

use lapin::ConnectionProperties;
use lapin::tcp::{AMQPUriTcpExt, RustlsConnector};
use lapin::uri::{AMQPScheme, AMQPUri};
use ringport_wire::{Code, Error};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::RabbitMq;
use super::connection::AmqpResult;

/// Connects and logs in. RabbitMQ shows `name` to its operators.
pub(super) async fn dial(options: &RabbitMq, name: &str) -> AmqpResult<lapin::Connection> {
    let tls = options.authorities.as_deref().map(connector_trusting).transpose()?;
    let connect = async move |uri: AMQPUri, runtime| {
        let plain = AMQPUri { scheme: AMQPScheme::AMQP, ..uri };
        let stream = plain.connect_async(&runtime).await?;
        Ok(match &tls {
            Some(tls) => stream.into_rustls(tls, &plain.authority.host).await?,
            None => stream,
        })
    };
    let properties = ConnectionProperties::default().with_connection_name(name.into());
    let _reserved = ringport_ipc::host::ReservedStdio::hold();
    let (uri, runtime) = (options.uri.clone(), lapin::runtime::default_runtime()?);
    let limit = uri.query.connection_timeout().unwrap_or(std::time::Duration::MAX);
    let connecting = lapin::Connection::connector(uri, runtime, connect, properties);
    let late = |_| Error::new(Code::TimedOut, format!("no connection in {limit:?}"));
    Ok(tokio::time::timeout(limit, connecting).await.map_err(late)??)
}

/// lapin's own connector would add the system's authorities if any crate in the program turned on one
/// of its features.
fn connector_trusting(pem: &str) -> Result<RustlsConnector, Error> {
    let invalid = |cause: &dyn std::fmt::Display| {
        Error::new(Code::Invalid, format!("the CA certificate is not valid: {cause}"))
    };
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        roots.add(certificate.map_err(|it| invalid(&it))?).map_err(|it| invalid(&it))?;
    }
    if roots.is_empty() {
        return Err(invalid(&"it has no certificate in PEM"));
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|it| invalid(&it))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth().into())
}
