//! Connecting, and its options.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use ringport::pipeline::{Stages, compression};
use ringport::{ClientBuilder, ClientTls, Result, Token};

use crate::client::Client;
use crate::code::Status;
use crate::interop::{self, Bytes, Nanoseconds, guard_start, invalid, optional_duration, output};

/// The options of `ringport_client_connect`.
#[repr(C)]
#[derive(Default)]
pub struct ClientOptions {
    /// `sizeof` this struct.
    size: usize,
    /// What the server's operators see this client as. The default is the program's name.
    label: *const c_char,
    /// The token to show over TCP. The default is the one in the variable `RINGPORT_TOKEN`.
    token: Bytes,
    /// The certificates, in PEM, of the authorities to trust on `tls://` entries.
    tls_ca: Bytes,
    /// A certificate chain, in PEM, to show to a server that asks for one.
    tls_cert: Bytes,
    /// The private key of `tls_cert`, in PEM.
    tls_key: Bytes,
    /// How long to give each entry of the address. The default is 5 seconds.
    connect_timeout: Nanoseconds,
    /// How soon to notice a TCP server that has vanished. The default is 30 seconds.
    keep_alive: Nanoseconds,
    /// How long a wait spins before it sleeps; 1 is as good as never. The default adapts.
    busy_wait: Nanoseconds,
    /// Not 0: come as an admin, who gets in even when the server is full.
    admin: u32,
    /// Not 0: allow plain TCP to an address other than loopback.
    insecure: u32,
    /// Compress messages with "zstd" or "deflate", if the server offers that. The default is not to.
    compress: *const c_char,
    /// Not 0: outlive the sessions. The client may be made before its server, and gets a session of its
    /// own in a forked child. A request waits for a server, and is sent again if it did not run.
    reconnect: u32,
    /// Not 0: reconnect, keep a session with every server of the address, and use the least busy.
    balance: u32,
    /// How long a request without a timeout waits for a server. The default is 30 seconds.
    reconnect_timeout: Nanoseconds,
}

// SAFETY: it starts with its size, and has only integers and raw pointers, with no gaps.
unsafe impl interop::Options for ClientOptions {}

/// Connects to the first entry of `address` that works, such as "db,tcp://127.0.0.1:7400". If none
/// does, the message lists each with its cause.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn ringport_client_connect(
    address: *const c_char,
    options: *const ClientOptions,
    client: Option<&mut MaybeUninit<Option<Box<Client>>>>,
) -> Status {
    guard_start(|| {
        let client = output(client, "client")?;
        // SAFETY: the header asks for a C string.
        let address = unsafe { interop::text(address, "address") }?;
        // SAFETY: the header asks for a struct of the size that it states.
        let builder = unsafe { interop::options(options) }?.builder()?;
        *client = Some(Box::new(Client::new(builder.connect(address)?)));
        Ok(())
    })
}

impl ClientOptions {
    fn builder(&self) -> Result<ClientBuilder> {
        let mut builder =
            ringport::Client::builder().admin(self.admin != 0).insecure(self.insecure != 0);
        builder = builder.reconnect(self.reconnect != 0).balance(self.balance != 0);
        if let Some(time) = optional_duration(self.reconnect_timeout, "reconnect_timeout")? {
            builder = builder.reconnect_timeout(time);
        }
        // SAFETY: only C fills in this struct, and the header asks for a C string.
        if let Some(label) = unsafe { interop::optional_text(self.label, "label") }? {
            builder = builder.label(label);
        }
        // SAFETY: only C fills in this struct, and the header asks for readable bytes.
        if let Some(token) = unsafe { self.token.optional("token") }? {
            builder = builder.token(Token::new(token)?);
        }
        // SAFETY: only C fills in this struct, and the header asks for a C string.
        if let Some(name) = unsafe { interop::optional_text(self.compress, "compress") }? {
            builder = builder.stages(Stages::from(compression::by_name(name)?));
        }
        if let Some(tls) = self.tls()? {
            builder = builder.tls(tls);
        }
        if let Some(time) = optional_duration(self.connect_timeout, "connect_timeout")? {
            builder = builder.connect_timeout(time);
        }
        if let Some(time) = optional_duration(self.keep_alive, "keep_alive")? {
            builder = builder.keep_alive(time);
        }
        if let Some(time) = optional_duration(self.busy_wait, "busy_wait")? {
            builder = builder.busy_wait(time);
        }
        Ok(builder)
    }

    fn tls(&self) -> Result<Option<ClientTls>> {
        let fields =
            [(&self.tls_ca, "tls_ca"), (&self.tls_cert, "tls_cert"), (&self.tls_key, "tls_key")];
        // SAFETY: only C fills in this struct, and the header asks for readable bytes.
        let [ca, certificate, key] = fields.map(|(pem, name)| unsafe { pem.optional(name) });
        match (ca?, certificate?, key?) {
            (None, None, None) => Ok(None),
            (Some(ca), None, None) => ClientTls::new(ca).map(Some),
            (Some(ca), Some(chain), Some(key)) => ClientTls::mutual(chain, key, ca).map(Some),
            (None, ..) => Err(invalid("tls_ca", "is needed with a certificate or a key")),
            _ => Err(invalid("tls_cert", "and `tls_key` go together")),
        }
    }
}
