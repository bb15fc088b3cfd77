//! TLS 1.3 under the TCP link, with certificates from the user's own authority.

use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use ringport_common::sync::lock;
use ringport_wire::{Code, Error, Result};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};

use crate::{Secure, Stream};

/// Bytes of ciphertext that may wait for the socket: room for two of the largest frames.
const SEND_BUFFER: usize = 160 << 10;

/// The TLS versions to allow. They are listed because another crate in the program may have turned
/// on older ones.
const VERSIONS: &[&rustls::SupportedProtocolVersion] = &[&rustls::version::TLS13];

/// What a server needs for its `tls://` entries.
///
/// ```no_run
/// # use ringport_tcp::ServerTls;
/// let (certificate, key) = (std::fs::read("server.pem")?, std::fs::read("server.key")?);
///
/// // Pass either of these to `ServerBuilder::tls`. The second also checks clients' certificates.
/// let tls = ServerTls::new(&certificate, &key)?;
/// let mutual = ServerTls::mutual(&certificate, &key, &std::fs::read("ca.pem")?)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ServerTls(Arc<ServerConfig>);

/// What a client needs for `tls://` entries.
///
/// ```no_run
/// # use ringport_tcp::ClientTls;
/// let authority = std::fs::read("ca.pem")?;
/// let (certificate, key) = (std::fs::read("client.pem")?, std::fs::read("client.key")?);
///
/// // Pass either of these to `ClientBuilder::tls`. The second also shows a certificate.
/// let tls = ClientTls::new(&authority)?;
/// let mutual = ClientTls::mutual(&certificate, &key, &authority)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct ClientTls(Arc<ClientConfig>);

impl ServerTls {
    /// From the server's certificate chain and private key, in PEM.
    pub fn new(certificate: &[u8], key: &[u8]) -> Result<Self> {
        Self::build(certificate, key, None)
    }

    /// The same, and clients must show a certificate that one of `client_authorities` signed.
    pub fn mutual(certificate: &[u8], key: &[u8], client_authorities: &[u8]) -> Result<Self> {
        Self::build(certificate, key, Some(client_authorities))
    }

    fn build(certificate: &[u8], key: &[u8], client_authorities: Option<&[u8]>) -> Result<Self> {
        let verifier = match client_authorities {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(pem) => WebPkiClientVerifier::builder_with_provider(roots(pem)?, provider())
                .build()
                .map_err(|cause| invalid("CA certificate", cause))?,
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(VERSIONS)
            .map_err(|cause| invalid("TLS version", cause))?
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(certificate, "certificate")?, private_key(key)?)
            .map_err(|cause| invalid("certificate and key", cause))?;
        // Sessions are long, and a resumed one would skip the check of the client's certificate.
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }
}

impl ClientTls {
    /// Trusts the servers that one of `authorities`, in PEM, has signed, and no others.
    pub fn new(authorities: &[u8]) -> Result<Self> {
        Ok(Self(Arc::new(Self::trusting(authorities)?.with_no_client_auth())))
    }

    /// The same, with a certificate chain and private key to show to the server.
    pub fn mutual(certificate: &[u8], key: &[u8], authorities: &[u8]) -> Result<Self> {
        let (chain, key) = (certificates(certificate, "certificate")?, private_key(key)?);
        let config = Self::trusting(authorities)?.with_client_auth_cert(chain, key);
        Ok(Self(Arc::new(config.map_err(|cause| invalid("certificate and key", cause))?)))
    }

    fn trusting(
        authorities: &[u8],
    ) -> Result<rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert>> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(VERSIONS);
        Ok(builder
            .map_err(|cause| invalid("TLS version", cause))?
            .with_root_certificates(roots(authorities)?))
    }
}

/// The cryptography to use. It is chosen here, so that it does not matter which provider the rest
/// of the program has chosen.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok(chain),
        _ => Err(invalid(what, "expected PEM, with a `BEGIN CERTIFICATE` line")),
    }
}

fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>> {
    // The parser's own error may quote the key.
    let expected = "expected unencrypted PEM, with a `BEGIN PRIVATE KEY` line";
    PrivateKeyDer::from_pem_slice(pem).map_err(|_| invalid("key", expected))
}

fn roots(pem: &[u8]) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for authority in certificates(pem, "CA certificate")? {
        roots.add(authority).map_err(|cause| invalid("CA certificate", cause))?;
    }
    Ok(Arc::new(roots))
}

fn invalid(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(Code::Invalid, format!("cannot use the {what}: {cause}"))
}

impl Secure for ServerTls {
    fn wrap(&self, plain: Arc<dyn Stream>, _host: &str) -> Result<Arc<dyn Stream>> {
        Tls::start(plain, ServerConnection::new(Arc::clone(&self.0)))
    }
}

impl Secure for ClientTls {
    fn wrap(&self, plain: Arc<dyn Stream>, host: &str) -> Result<Arc<dyn Stream>> {
        let name =
            ServerName::try_from(host.to_owned()).map_err(|cause| invalid("host name", cause))?;
        Tls::start(plain, ClientConnection::new(Arc::clone(&self.0), name))
    }
}

/// An encrypted stream. Its own handshake goes on as it is read and flushed.
#[derive(Debug)]
struct Tls {
    plain: Arc<dyn Stream>,
    connection: Mutex<Connection>,
}

/// The socket, in the shape that rustls wants.
struct Ciphertext<'a>(&'a dyn Stream);

impl Tls {
    fn start(
        plain: Arc<dyn Stream>,
        connection: Result<impl Into<Connection>, rustls::Error>,
    ) -> Result<Arc<dyn Stream>> {
        let mut connection = connection.map_err(|cause| invalid("TLS settings", cause))?.into();
        connection.set_buffer_limit(Some(SEND_BUFFER));
        Ok(Arc::new(Self { plain, connection: Mutex::new(connection) }))
    }

    fn send(&self, connection: &mut Connection) -> io::Result<bool> {
        while connection.wants_write() {
            match connection.write_tls(&mut Ciphertext(&*self.plain)) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                written => written?,
            };
        }
        Ok(true)
    }
}

impl Stream for Tls {
    fn read(&self, buffer: &mut [u8]) -> io::Result<(usize, bool)> {
        let connection = &mut *lock(&self.connection);
        loop {
            match connection.reader().read(buffer) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                // Frames say where they end, so a missing goodbye hides no truncation.
                Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                    return Ok((0, false));
                }
                read => return read.map(|len| (len, true)),
            }
            connection.read_tls(&mut Ciphertext(&*self.plain))?;
            let processed = connection.process_new_packets();
            // The handshake's next flight, or an alert that says what is wrong.
            let _ = self.send(connection);
            processed.map_err(refusal)?;
        }
    }

    fn write(&self, bytes: &[IoSlice<'_>]) -> io::Result<usize> {
        let connection = &mut *lock(&self.connection);
        self.send(connection)?;
        match connection.writer().write_vectored(bytes)? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            taken => self.send(connection).map(|_| taken),
        }
    }

    fn flush(&self) -> io::Result<bool> {
        self.send(&mut lock(&self.connection))
    }

    fn finish(&self) -> io::Result<bool> {
        lock(&self.connection).send_close_notify();
        Ok(self.flush()? && self.plain.finish()?)
    }

    fn peer_certificate(&self) -> Option<Vec<u8>> {
        Some(lock(&self.connection).peer_certificates()?.first()?.to_vec())
    }
}

fn refusal(cause: rustls::Error) -> io::Error {
    let hint = match cause {
        rustls::Error::InvalidMessage(_) => "the peer does not speak TLS; is its entry tcp://?",
        _ => "check both sides' certificates, CA and host name",
    };
    io::Error::new(io::ErrorKind::PermissionDenied, format!("TLS failed ({cause}): {hint}"))
}

impl AsFd for Tls {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.plain.as_fd()
    }
}

impl Read for Ciphertext<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map(|(len, _)| len)
    }
}

impl Write for Ciphertext<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, bytes: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
