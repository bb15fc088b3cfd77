//! What every session knows of its server.
//!
//! Users can keep a session's handles for as long as they like. So nothing here owns the services,
//! the pool or another session, which are dropped with the server.

use std::fmt::Debug;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringport_common::sync::lock;
use ringport_wire::limits::Terms;

use crate::settings::Settings;

/// Warnings about clients that are logged in one second. A client must not be able to fill a disk.
const WARNINGS_PER_SECOND: u32 = 20;

/// What sessions and the pool can ask of the listener. A listener that has stopped ignores it.
pub(crate) trait ListenerRequests: Debug + Send + Sync {
    /// Has the collector visit a session that has shut down, and may have become collectable.
    fn request_visit(&self, session: u64);
    /// Has the pool reviewed for stalls, because a request waits for its turn.
    fn request_review(&self);
}

#[derive(Debug)]
pub(crate) struct ServerContext {
    pub(crate) settings: Settings,
    pub(crate) terms: Terms,
    /// In the order of the handshake, so that the index in a request names one.
    pub(crate) service_names: Vec<String>,
    pub(crate) listener: Arc<dyn ListenerRequests>,
    /// When the current second of warnings began, and how many there have been in it.
    warnings: Mutex<(Instant, u32)>,
}

impl ServerContext {
    pub(crate) fn new(
        settings: Settings,
        terms: Terms,
        service_names: Vec<String>,
        listener: Arc<dyn ListenerRequests>,
    ) -> Arc<Self> {
        let warnings = Mutex::new((Instant::now(), 0));
        Arc::new(Self { settings, terms, service_names, listener, warnings })
    }

    pub(crate) fn service_name(&self, index: u16) -> &str {
        self.service_names.get(usize::from(index)).map_or("?", String::as_str)
    }

    /// Whether a warning about a client's behaviour may be logged now.
    pub(crate) fn may_warn(&self) -> bool {
        let (since, count) = &mut *lock(&self.warnings);
        if since.elapsed() >= Duration::from_secs(1) {
            (*since, *count) = (Instant::now(), 0);
        }
        *count = count.saturating_add(1);
        *count <= WARNINGS_PER_SECOND
    }
}
