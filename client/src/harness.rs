//! A client on a link that a test has made.

use std::sync::Arc;

use ringport_ipc::socket::Socket;
use ringport_ipc::wait::{Spinner, Waiter};
use ringport_wire::Result;
use ringport_wire::extension::Extensions;
use ringport_wire::handshake::Welcome;
use ringport_wire::link::{Halves, LinkKind};

use crate::client::Mode;
use crate::dial::{Dialer, Opened, Route};
use crate::reconnect::Reconnector;
use crate::session::SessionHandle;
use crate::{Client, ClientBuilder};

impl Client {
    /// A client of the session that `welcome` opened on `halves`. It waits for wake-ups on
    /// `socket`.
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
        let session = SessionHandle::new(welcome, (extensions, None), socket, halves, waiter, None);
        session.disable_driver();
        Ok(Self::plain(Opened { session, route, member: None }))
    }

    /// A client that reconnects only in [`Client::keep_sessions`].
    #[doc(hidden)]
    pub fn without_keeper(options: &ClientBuilder, address: &str) -> Result<Self> {
        Reconnector::without_keeper(Dialer::new(options, address, false)?).map(Self::reconnecting)
    }

    /// Runs the keeper's loop once, on this thread. `dial` makes a client [over](Client::over) a
    /// link for the entry at an index. Returns whether anything was dialled.
    #[doc(hidden)]
    pub fn keep_sessions(&self, mut dial: impl FnMut(usize) -> Result<Self>) -> bool {
        let Mode::Reconnecting(client) = &self.0 else { return false };
        let open = |entry| match dial(entry)?.0 {
            Mode::Plain(session, route) => {
                let session = Arc::into_inner(session).expect("the client has no clone");
                Ok(Opened { session, route: Route::clone(&route), member: None })
            }
            Mode::Reconnecting(_) => panic!("a dial gives a plain client"),
        };
        client.sessions().is_ok_and(|sessions| sessions.run_keeper_once(open))
    }
}
