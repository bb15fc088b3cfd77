//! The owner of everything that a server has one of.
//!
//! The server's handle, its listener and its connections hold this. A session, its reader and its
//! lender are each given only the parts that they use.

use std::sync::Arc;
use std::task::Waker;

use ringport_wire::Result;
use ringport_wire::frame::Shutdown;
use ringport_wire::limits::Terms;
use ringport_wire::link::{Receiver, Sender};

use crate::access::Identity;
use crate::context::ServerContext;
use crate::lending::{Lender, ReadsLink, Standby};
use crate::mailbox::{ListenerMailbox, ListenerMessage};
use crate::pool::Pool;
use crate::reader::Reader;
use crate::registry::SessionRegistry;
use crate::session::Core;
use crate::settings::Settings;

#[derive(Debug)]
pub(crate) struct ServerParts {
    pub(crate) context: Arc<ServerContext>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) standby: Arc<Standby>,
    pub(crate) registry: Arc<SessionRegistry>,
    pub(crate) mailbox: Arc<ListenerMailbox>,
}

impl ServerParts {
    pub(crate) fn new(
        settings: Settings,
        terms: Terms,
        pool: Pool,
        registry: Arc<SessionRegistry>,
    ) -> Result<Arc<Self>> {
        let (standby, mailbox) = (Standby::new()?, Arc::<ListenerMailbox>::default());
        let names = pool.services().names();
        let context = ServerContext::new(settings, terms, names, Arc::clone(&mailbox) as _);
        Ok(Arc::new(Self { context, pool: Arc::new(pool), standby, registry, mailbox }))
    }

    /// A session that is not registered yet. `alarm` interrupts the wait of whoever reads its link.
    pub(crate) fn new_session(
        &self,
        id: u64,
        identity: Identity,
        link: Box<dyn Sender>,
        alarm: Waker,
    ) -> Arc<Core> {
        Core::new(id, identity, Arc::clone(&self.context), self.registry.new_row(), link, alarm)
    }

    pub(crate) fn new_reader(&self, session: Arc<Core>, link: Box<dyn Receiver>) -> Reader {
        Reader::new(session, link, Arc::clone(&self.pool), Arc::clone(&self.registry))
    }

    /// The lender of the reader of `session`. A substitute that takes the reader calls `read`.
    pub(crate) fn new_lender<Lent: ReadsLink>(
        &self,
        session: Arc<Core>,
        alarm: Waker,
        read: impl Fn(&Arc<Lender<Lent>>, Lent) + Send + Sync + 'static,
    ) -> Arc<Lender<Lent>> {
        Lender::new(session, Arc::clone(&self.pool), Arc::clone(&self.standby), alarm, read)
    }

    /// Refuses new sessions, and shuts down those that there are.
    pub(crate) fn shut_down(&self, mode: Shutdown) {
        self.registry.close();
        self.mailbox.send(ListenerMessage::Drain);
        self.registry.sessions().iter().for_each(|session| session.shut_down(mode));
    }
}
