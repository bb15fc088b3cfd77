//! What a server has been configured with.

use std::time::Duration;

use ringport_ipc::host::ThreadSettings;
use ringport_tcp::Secure;
use ringport_wire::hook::Hook;
use ringport_wire::limits::Limits;

use crate::access::Access;

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) access: Access,
    pub(crate) tls: Option<Box<dyn Secure>>,
    pub(crate) hook: Option<Box<dyn Hook>>,
    pub(crate) handshake_timeout: Duration,
    pub(crate) keep_alive: Duration,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) busy_wait: Option<Duration>,
    pub(crate) threads: ThreadSettings,
    /// Tells this server from every other, for clients that have sessions with several.
    pub(crate) member_id: u64,
    #[cfg(feature = "tokio")]
    pub(crate) has_async_services: bool,
}
