//! The admin services. They are ordinary pooled ones, so an admin's session always gets a thread.

use std::sync::Arc;

use ringport_wire::admin::{SESSIONS, SHUTDOWN, ShutdownSession};
use ringport_wire::{Result, codec};

use crate::access::not_admin;
use crate::registry::SessionRegistry;
use crate::service::{Placement, Service};
use crate::session::Core;
use crate::{Request, Responder};

pub(crate) fn services(registry: &Arc<SessionRegistry>) -> [Service; 2] {
    [service(SESSIONS, registry, list_sessions), service(SHUTDOWN, registry, shut_down_session)]
}

fn service(
    name: &str,
    registry: &Arc<SessionRegistry>,
    handler: fn(&SessionRegistry, Request, Responder),
) -> Service {
    let registry = Arc::clone(registry);
    let guarded = move |request: Request, responder: Responder| match request.session().is_admin() {
        true => handler(&registry, request, responder),
        false => responder.error(not_admin()),
    };
    Service::new(name, Placement::Pooled, guarded)
}

/// Lists every session but the one that asks.
fn list_sessions(registry: &SessionRegistry, request: Request, responder: Responder) {
    let (asker, records) = (&request.session.0, responder.open());
    let mut others = registry.sessions().into_iter().filter(|session| session.id != asker.id);
    let outcome = others.try_for_each(|session| records.write(describe(&session)?));
    records.answer(outcome.map(|()| []));
}

/// One session's record, with as many of its requests as a record has room for.
fn describe(session: &Core) -> Result<Vec<u8>> {
    let mut info = session.info();
    loop {
        let record = codec::encode(&info)?;
        if record.len() <= session.server.terms.max_message as usize || info.requests.is_empty() {
            return Ok(record);
        }
        info.requests.truncate(info.requests.len() / 2);
    }
}

fn shut_down_session(registry: &SessionRegistry, request: Request, responder: Responder) {
    let outcome = request.decode().and_then(|ShutdownSession { session, mode }| {
        registry.shut_down_session(session, mode)?;
        tracing::info!(session, ?mode, admin = %request.session().peer(), "an admin ends a session");
        Ok([])
    });
    responder.answer(outcome);
}
