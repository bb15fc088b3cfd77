//! Opening the first channel, on a server and on a client.

use ringport_client::{Call, Client, UploadWriter};
use ringport_endpoint::{Request, Responder};
use ringport_wire::{Code, Error, Result};

use super::Channel;
use super::frame::FIRST;
use super::trunk::{SessionResources, Side, Sink, Source, Trunk};

/// Makes a handler of a function that is given the server's end of each client's first channel.
///
/// If the function returns an error, the channel closes with it. The request lasts until every
/// channel is closed, so the function may leave callbacks or other threads at work and return.
pub fn service(
    function: impl Fn(Request, Channel) -> Result<()> + Send + Sync + 'static,
) -> impl Fn(Request, Responder) + Send + Sync + 'static {
    move |mut request, responder| {
        let Some(upload) = request.take_upload() else {
            let cause = format!(
                "`{}` is a service for channels; connect a channel to it",
                request.service()
            );
            return responder.error(Error::new(Code::Invalid, cause));
        };
        let session = request.session();
        let side = Side::Server(session.clone(), responder.signals());
        let (source, sink) = (Source::Server(upload), Sink::Server(responder.open()));
        let trunk = Trunk::start(side, source, sink, session.max_message(), &session.state());
        let channel = Channel::new(&trunk, FIRST);
        match function(request, channel.clone()) {
            // The channel has ended already, and the function only passes that on.
            Err(error) if is_end_of_channel(&error) && channel.state() == super::State::Closed => {}
            Err(error) => channel.close_with(error),
            Ok(()) => {}
        }
    }
}

fn is_end_of_channel(error: &Error) -> bool {
    matches!(error.code(), Code::StreamClosed | Code::ConnectionLost)
}

impl Channel {
    /// Opens a first channel to `service`, whose function finds `body` in its request. It waits for
    /// the server only if the client reconnects. The channel, and those that stem from it, keep the
    /// session open.
    pub fn connect(client: &Client, service: &str, body: impl AsRef<[u8]>) -> Result<Self> {
        client.request(service).duplex(body).map(Self::from_duplex)
    }

    /// The async form of [`Channel::connect`].
    pub async fn connect_async(
        client: &Client,
        service: &str,
        body: impl AsRef<[u8]>,
    ) -> Result<Self> {
        client.request(service).duplex_async(body).await.map(Self::from_duplex)
    }

    fn from_duplex((upload, call): (UploadWriter, Call)) -> Self {
        let (side, max_message) = (Side::Client(call.canceller()), upload.max_message());
        let (source, sink) = (Source::Client(call), Sink::Client(upload));
        Self::new(
            &Trunk::start(side, source, sink, max_message, &SessionResources::default()),
            FIRST,
        )
    }
}
