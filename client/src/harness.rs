//! A client on a link that a test has made.

use std::sync::Arc;

use ringport_ipc::socket::Socket;
use ringport_ipc::wait::{Spinner, Waiter};
use ringport_wire::Result;
use ringport_wire::extension::Extensions;
use ringport_wire::handshake::Welcome;
use ringport_wire::link::{Halves, LinkKind};

use crate::Client;
use crate::builder::Route;
use crate::session::Handle;

impl Client {
    /// The session that `welcome` opened on `halves`, for whose news it watches `socket`.
    #[doc(hidden)]
    pub fn over(
        link: LinkKind,
        halves: Halves,
        socket: Socket,
        mut welcome: Welcome,
    ) -> Result<Self> {
        let waiter = Waiter::new(Arc::clone(&socket), Spinner::default(), None)?;
        let route =
            Route { link, address: String::new(), fallbacks: Vec::new(), stages: Vec::new() };
        let extensions = Extensions::take_from(&mut welcome.extensions);
        let session = Handle::new(welcome, extensions, socket, halves, waiter, None);
        session.disable_driver();
        Ok(Self { session: Arc::new(session), route: Arc::new(route) })
    }
}
