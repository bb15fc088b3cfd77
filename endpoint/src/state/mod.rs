//! The two state machines, as pure functions: an event goes in, and a state and effects come out.
//!
//! `spec/states.md` has the same tables. The session's table is what carries the effects out.

mod request;
mod session;
#[cfg(test)]
mod tests;

pub(crate) use request::{RequestEffect, RequestEvent, RequestState};
pub(crate) use session::{SessionEffect, SessionEvent, SessionState};

/// The next state and what to do on the way there, or `None` for an event that cannot happen.
pub(crate) type Transition<State, Effect> = Option<(State, &'static [Effect])>;
