//! A real server with its threads, for the layers, which have no harness without them.

use ringport::{Client, Server, ServerBuilder, Token};

use crate::TOKEN;

/// A server on loopback, and one session with it.
pub struct Live {
    /// An admin's session, which lasts through all inputs.
    pub client: Client,
    _server: Server,
}

impl Live {
    /// Starts a server with the services of `builder`.
    pub fn start(builder: ServerBuilder) -> Self {
        let token = |text| Token::new(text).unwrap();
        let builder = builder.token(token("unused")).admin_token(token(TOKEN));
        let server = builder.listen("tcp://127.0.0.1:0").unwrap();
        let client = Client::builder().token(token(TOKEN)).connect(server.address()).unwrap();
        Self { client, _server: server }
    }
}

/// The examples in a file of `spec/golden`.
pub fn examples(text: &str) -> Vec<Vec<u8>> {
    ringport_golden::examples(text).into_values().collect()
}
