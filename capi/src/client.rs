//! A session: what is known of it, its event descriptor and its end.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ffi::{CString, c_char, c_int};
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use ringport::{Code, Error, LinkKind, Shutdown};
use ringport_ipc::fork::PerProcess;

use crate::code::Status;
use crate::interop::{self, Nanoseconds, Wait, c_string, guard, invalid, item, output, required};

/// A session with a server. Once it has ended it stays ended, unless the client was made with
/// `reconnect` or `balance`. Such a client describes its newest session, and each text from it
/// stays valid until the client is freed.
pub struct Client {
    pub inner: ringport::Client,
    /// Every string that C has been given a pointer to, kept until the client is freed.
    texts: PerProcess<Mutex<BTreeSet<CString>>>,
}

/// The kind of a session's link.
pub type Link = u32;
/// Rings in memory that both processes map.
pub const LINK_SHARED_MEMORY: Link = 1;
/// A TCP connection.
pub const LINK_TCP: Link = 2;
/// A TCP connection under TLS.
pub const LINK_TLS: Link = 3;

/// How to end a session.
pub type ShutdownMode = u32;
/// Running requests finish, and all their records arrive.
pub const SHUTDOWN_GRACEFUL: ShutdownMode = 1;
/// Running requests are cancelled.
pub const SHUTDOWN_FORCEFUL: ShutdownMode = 2;

/// An entry of the address that was passed over, and why.
#[repr(C)]
#[derive(Default)]
pub struct Fallback {
    address: *const c_char,
    code: Status,
    message: *const c_char,
}

impl Client {
    pub fn new(inner: ringport::Client) -> Self {
        Self { inner, texts: PerProcess::default() }
    }

    /// A C string of `text` that stays valid for as long as the client.
    fn lend(&self, text: &str) -> *const c_char {
        let Ok(texts) = self.texts.get_or_try_init(|| Ok::<_, Infallible>(Mutex::default()));
        let (mut texts, text) =
            (texts.lock().unwrap_or_else(PoisonError::into_inner), c_string(text));
        let lent = texts.get(&text).unwrap_or(&text).as_ptr();
        texts.insert(text);
        lent
    }
}

/// Sets `is_connected` to 1 if there is a session that takes requests, and otherwise to 0.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_is_connected(
    client: Option<&Client>,
    is_connected: Option<&mut MaybeUninit<u32>>,
) -> Status {
    guard(|| {
        let is_connected = output(is_connected, "is_connected")?;
        *is_connected = required(client, "client")?.inner.is_connected().into();
        Ok(())
    })
}

/// Waits until the client is connected. One that does not reconnect fails at once if it is not, and
/// so does one that the server has refused for good.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_wait_connected(
    client: Option<&Client>,
    timeout: Nanoseconds,
) -> Status {
    guard(|| {
        let client = &required(client, "client")?.inner;
        match Wait::new(timeout, "timeout")? {
            Wait::No => client
                .wait_connected_timeout(Duration::ZERO)
                .map_err(|it| timeout_as_would_block(it, "there is no session yet")),
            Wait::For(time) => client.wait_connected_timeout(time),
            Wait::Forever => client.wait_connected(),
        }
    })
}

/// The kind of link that the session got.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_link(
    client: Option<&Client>,
    link: Option<&mut MaybeUninit<Link>>,
) -> Status {
    guard(|| {
        let link = output(link, "link")?;
        *link = match required(client, "client")?.inner.link() {
            LinkKind::SharedMemory => LINK_SHARED_MEMORY,
            LinkKind::Tcp => LINK_TCP,
            LinkKind::Tls => LINK_TLS,
            other => return Err(Error::new(Code::Unknown, format!("`{other}` has no number"))),
        };
        Ok(())
    })
}

/// The name of a link: "shm", "tcp" or "tls". A number that has none gives "unknown".
#[unsafe(no_mangle)]
pub extern "C" fn ringport_link_name(link: Link) -> *const c_char {
    let name = match link {
        LINK_SHARED_MEMORY => c"shm",
        LINK_TCP => c"tcp",
        LINK_TLS => c"tls",
        _ => c"unknown",
    };
    name.as_ptr()
}

/// The entry of the address that gave the session.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_address(
    client: Option<&Client>,
    address: Option<&mut MaybeUninit<*const c_char>>,
) -> Status {
    guard(|| {
        let address = output(address, "address")?;
        let client = required(client, "client")?;
        *address = client.lend(client.inner.address());
        Ok(())
    })
}

/// One of the entries that were tried before the one that gave the session, and why it failed.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_fallback(
    client: Option<&Client>,
    index: usize,
    fallback: Option<&mut MaybeUninit<Fallback>>,
) -> Status {
    guard(|| {
        let fallback = output(fallback, "fallback")?;
        let client = required(client, "client")?;
        let ringport::Fallback { address, error, .. } =
            item(client.inner.fallbacks(), index, "fallback")?;
        let (address, message) = (client.lend(address), client.lend(&error.to_string()));
        *fallback = Fallback { address, code: error.code().number().into(), message };
        Ok(())
    })
}

/// The name of one of the server's services, which are in alphabetical order.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_service(
    client: Option<&Client>,
    index: usize,
    service: Option<&mut MaybeUninit<*const c_char>>,
) -> Status {
    guard(|| {
        let service = output(service, "service")?;
        let client = required(client, "client")?;
        *service = client.lend(item(&client.inner.services(), index, "service")?);
        Ok(())
    })
}

/// The name of one of the stages in force, such as "zstd". A session may have none.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_stage(
    client: Option<&Client>,
    index: usize,
    stage: Option<&mut MaybeUninit<*const c_char>>,
) -> Status {
    guard(|| {
        let stage = output(stage, "stage")?;
        let client = required(client, "client")?;
        *stage = client.lend(item(client.inner.stages(), index, "stage")?);
        Ok(())
    })
}

/// The id by which the server knows the session.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_session_id(
    client: Option<&Client>,
    id: Option<&mut MaybeUninit<u64>>,
) -> Status {
    guard(|| {
        let id = output(id, "id")?;
        *id = required(client, "client")?.inner.session_id();
        Ok(())
    })
}

/// A descriptor for `poll`, `epoll` or any event loop, or -1 on failure. Do not read or close it.
/// Whenever it is readable, call `ringport_client_process_events`, and then whatever you are
/// waiting for with `RINGPORT_NO_WAIT`, until that gives `RINGPORT_WOULD_BLOCK`.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_event_fd(
    client: Option<&Client>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> Status {
    guard(|| {
        let fd = required(fd, "fd")?.write(-1);
        *fd = required(client, "client")?.inner.event_fd()?.as_raw_fd();
        Ok(())
    })
}

/// Reads and sends what the link allows, without waiting. A failure says why the session has ended.
/// Stop watching the descriptor then: each call has its outcome ready, and its records can be read.
/// A client that reconnects keeps its descriptor, and fails here only once it is closed or shut down.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_process_events(client: Option<&Client>) -> Status {
    guard(|| required(client, "client")?.inner.process_events())
}

/// Ends the session, and waits until the server has answered every request. New requests fail with
/// `RINGPORT_SESSION_CLOSED`. The shutdown goes on after `RINGPORT_TIMED_OUT` and, unlike other
/// operations, after `RINGPORT_WOULD_BLOCK`. Read any long streams meanwhile.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_shutdown(
    client: Option<&Client>,
    mode: ShutdownMode,
    timeout: Nanoseconds,
) -> Status {
    guard(|| {
        let client = &required(client, "client")?.inner;
        let mode = match mode {
            SHUTDOWN_GRACEFUL => Shutdown::Graceful,
            SHUTDOWN_FORCEFUL => Shutdown::Forceful,
            _ => return Err(invalid("mode", "is not a RINGPORT_SHUTDOWN_ constant")),
        };
        match Wait::new(timeout, "timeout")? {
            Wait::No => client
                .shutdown_timeout(mode, Duration::ZERO)
                .map_err(|it| timeout_as_would_block(it, "the shutdown is under way")),
            Wait::For(time) => client.shutdown_timeout(mode, time),
            Wait::Forever => client.shutdown(mode),
        }
    })
}

fn timeout_as_would_block(error: Error, why: &'static str) -> Error {
    match error.code() {
        Code::TimedOut => Error::new(Code::WouldBlock, why),
        _ => error,
    }
}

/// Closes the link now. Whatever waits on the session, in any thread, fails with
/// `RINGPORT_CONNECTION_LOST`. In a forked child this does nothing.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_close(client: Option<&Client>) -> Status {
    guard(|| required(client, "client").map(|client| client.inner.close()))
}

/// Frees a client. The link closes once its calls and uploads are freed too, which the server takes
/// for a forceful shutdown.
#[unsafe(no_mangle)]
pub extern "C" fn ringport_client_free(client: Option<Box<Client>>) {
    interop::free(client);
}
