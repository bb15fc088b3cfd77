//! A server in this process, and clients of it in others.

use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use ringport::{
    Client, ClientBuilder, Error, LinkKind, Request, RequestBuilder, Responder, Server,
    ServerBuilder, SessionInfo, Token,
};

use super::process::Entry;
use super::{Line, PATIENCE, Process, await_eq, folder, spawn};

/// A running server, to which it derefs.
#[derive(Debug)]
pub struct Host {
    // Dropped first, so that the server need not wait for requests that the test never took.
    manual: Receiver<(Request, Responder)>,
    server: Server,
}

/// The token that [`services`] asks for and [`builder`] shows.
pub fn token() -> Token {
    Token::new("a token for tests").unwrap()
}

/// A server with these services:
///
/// | name | does |
/// |---|---|
/// | `echo` (inline), `default_echo`, `pooled_echo` | replies with the body |
/// | `until_cancelled` | waits for a cancel, and honours it |
/// | `endless` | streams the body as a record until a write fails, and answers with that error |
pub fn services() -> ServerBuilder {
    let echo = |request: Request, responder: Responder| responder.body(request.body());
    Server::builder()
        .token(token())
        .inline_service("echo", echo)
        .service("default_echo", echo)
        .pooled_service("pooled_echo", echo)
        .service("until_cancelled", |_, responder| {
            responder.signals().wait_cancelled(None).unwrap();
            responder.error(Error::cancelled());
        })
        .service("endless", |request, responder| {
            let records = responder.open();
            let error =
                std::iter::repeat(request.body()).find_map(|body| records.write(body).err());
            records.answer(Err::<&[u8], _>(error.unwrap()));
        })
}

/// An address to listen on that nothing else uses.
pub fn fresh_address(link: LinkKind) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    if link != LinkKind::SharedMemory {
        return "tcp://127.0.0.1:0".into();
    }
    let name = format!("{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
    folder().join(name).display().to_string()
}

/// An address on which servers can listen one after another. The port is on a loopback address
/// of this process's own, so that no other test is given it in between.
pub fn lasting_address(link: LinkKind) -> String {
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let host = format!("127.{}.{middle}.{low}", high + 1);
    match link {
        LinkKind::SharedMemory => fresh_address(link),
        _ => format!(
            "tcp://{}",
            std::net::TcpListener::bind((host, 0)).unwrap().local_addr().unwrap()
        ),
    }
}

/// Starts a server, with the added service `manual`, whose requests the test answers itself.
pub fn serve(link: LinkKind, services: ServerBuilder) -> Host {
    serve_at(&fresh_address(link), services)
}

/// Like [`serve`], on `address`.
pub fn serve_at(address: &str, services: ServerBuilder) -> Host {
    let (sender, manual) = mpsc::channel();
    let forward = move |request, responder| drop(sender.send((request, responder)));
    let server = services.inline_service("manual", forward).listen(address).unwrap();
    Host { manual, server }
}

/// A client's options, with the token.
pub fn builder() -> ClientBuilder {
    Client::builder().token(token()).connect_timeout(PATIENCE)
}

/// Connects from this process.
#[track_caller]
pub fn connect(address: &str) -> Client {
    builder().connect(address).unwrap()
}

impl Host {
    /// Runs `body` in a new process, and returns once that has its session.
    pub fn client(&self, body: fn(Client, &Line)) -> Process {
        let input = (self.address().to_owned(), Entry::new(body));
        let process = spawn(input, |(address, body), parent| {
            let client = connect(&address);
            parent.send("connected");
            body.call(client, parent);
        });
        assert_eq!(process.receive::<String>(), "connected");
        process
    }

    /// Runs `body` in a new process, with the server's address.
    pub fn visitor(&self, body: fn(String, &Line)) -> Process {
        spawn(self.address().to_owned(), body)
    }

    /// Waits for the next request to `manual`.
    #[track_caller]
    pub fn next_request(&self) -> (Request, Responder) {
        self.manual.recv_timeout(PATIENCE).expect("no request came")
    }

    /// The responder of the next request to `manual`.
    #[track_caller]
    pub fn next_responder(&self) -> Responder {
        self.next_request().1
    }

    /// Has `send` send a request to `manual` with `timeout`, and gives its result and the request. A
    /// request that arrives too late is not run, so this doubles the time until one has been.
    pub fn run_in_time<'a, T>(
        &self,
        client: &'a Client,
        mut timeout: Duration,
        mut send: impl FnMut(RequestBuilder<'a>) -> T,
    ) -> (T, Request, Responder) {
        loop {
            let sent = send(client.request("manual").timeout(timeout));
            client.call("echo", "behind it").unwrap();
            if let Ok((request, responder)) = self.manual.try_recv() {
                return (sent, request, responder);
            }
            timeout *= 2;
            assert!(timeout < PATIENCE, "no request came");
        }
    }

    /// The server's only session.
    #[track_caller]
    pub fn session(&self) -> SessionInfo {
        let [session] = self.sessions().try_into().expect("there should be one session");
        session
    }

    /// The states of the sessions with spaces between them, or `vacant` if there is none.
    pub fn state(&self) -> String {
        let states: Vec<_> = self.sessions().into_iter().map(|session| session.state).collect();
        if states.is_empty() { "vacant".into() } else { states.join(" ") }
    }

    /// The states of the unfinished requests of all sessions.
    pub fn request_states(&self) -> Vec<String> {
        let requests = self.sessions().into_iter().flat_map(|session| session.requests);
        requests.map(|request| request.state).collect()
    }

    #[track_caller]
    pub fn await_state(&self, state: &str) {
        await_eq(|| self.state(), state);
    }

    #[track_caller]
    pub fn await_requests(&self, states: &[&str]) {
        await_eq(|| self.request_states(), states);
    }
}

impl Deref for Host {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
