//! A function around every service of a server.

use std::fmt;
use std::sync::Arc;

use super::{Request, Responder, Service};

/// What an [interceptor](crate::ServerBuilder::intercept) passes a request on to: the next
/// interceptor, or the service. A clone can do that later, from any thread.
#[derive(Clone)]
pub struct Next(Arc<dyn Fn(Request, Responder) + Send + Sync>);

type Intercept = dyn Fn(Request, Responder, &Next) + Send + Sync;

pub(crate) struct Interceptor(pub(crate) Arc<Intercept>);

impl Next {
    /// Runs the handler. That may answer after this has returned.
    pub fn run(&self, request: Request, responder: Responder) {
        (self.0)(request, responder);
    }
}

impl Interceptor {
    pub(crate) fn wrap(&self, service: Service) -> Service {
        let (intercept, next) = (Arc::clone(&self.0), Next(service.handler.into()));
        let handler = Box::new(move |request, responder| intercept(request, responder, &next));
        Service { handler, ..service }
    }
}

impl fmt::Debug for Next {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Next")
    }
}

impl fmt::Debug for Interceptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Interceptor")
    }
}
