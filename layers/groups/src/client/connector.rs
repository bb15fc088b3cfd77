//! A client's thread: it reads the broker's notices, and connects again when the link is lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_channel::{self as channel, Channel};
use ringport_ipc::wait::block_on;
use ringport_wire::{Code, Deadline, Error, Result, codec};

use super::{ClientBuilder, Shared, State};
use crate::SERVICE;
use crate::protocol::{self, Hello, Notice, VERSION};
use crate::send_loop::spawn_send_loop;

/// The pauses between attempts to connect, which double from the first to the last.
const PAUSES: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(500)];
/// How long a broker that has let the client in has to welcome it.
const WELCOME_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Connector {
    pub(super) shared: Arc<Shared>,
    pub(super) options: ClientBuilder,
    pub(super) address: String,
}

impl Connector {
    pub(super) fn run(self, mut channel: Option<Channel>) {
        let (mut lost_at, mut pause) = (None, PAUSES[0]);
        while let Some(channel) = channel.take().or_else(|| self.reconnect(lost_at)) {
            let found_at = Instant::now();
            let cause = self.read_notices(&channel);
            if channel.state() == channel::State::Closed {
                // Whichever thread closed it, this waits for the broker to have read everything.
                channel.close();
            }
            let is_closed = self.shared.update(|state, wakeups| {
                state.disconnected(&cause, wakeups);
                state.is_closed
            });
            if !is_closed {
                tracing::warn!(address = self.address, %cause, "lost the broker");
            }
            lost_at = Some(Instant::now());
            drop(channel);
            // A link that ends as soon as it is made counts as an attempt that has failed.
            if found_at.elapsed() < PAUSES[1] {
                self.sleep(Deadline::after(pause), |_| false);
                pause = PAUSES[1].min(2 * pause);
            } else {
                pause = PAUSES[0];
            }
        }
    }

    pub(super) fn connect(&self) -> Result<Channel> {
        let (namespace, process) = (self.options.namespace.clone(), self.shared.process.clone());
        let hello = protocol::encode_item(&Hello { version: VERSION, namespace, process }, &[]);
        let channel =
            Channel::connect(&self.options.session.connect(&self.address)?, SERVICE, hello)?;
        let welcome = channel.receive_timeout(WELCOME_TIMEOUT)?.ok_or_else(hung_up)?;
        let (Notice::Welcome { version: VERSION, epoch }, _) = codec::decode_prefix(&welcome)?
        else {
            return Err(Error::new(
                Code::Version,
                "the broker speaks another version; upgrade the older side",
            ));
        };
        let connected = |state: &mut State, wakeups: &mut _| {
            state.connected(epoch, channel.max_item(), Instant::now(), wakeups)
        };
        let (link, shared) = (self.shared.update(connected), Arc::clone(&self.shared));
        spawn_send_loop(channel.clone(), move |waker| {
            shared.update(|state, wakeups| state.next_item(link, waker, wakeups))
        });
        Ok(channel)
    }

    /// Handles notices and sweeps the mailbox until the link ends, and returns why it did.
    fn read_notices(&self, channel: &Channel) -> Error {
        let mut next_sweep = Some(Instant::now());
        loop {
            let time =
                next_sweep.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            let item = match channel.receive_timeout(time) {
                Ok(Some(item)) => Some(item),
                Ok(None) => return hung_up(),
                Err(error) if error.code() == Code::TimedOut => None,
                Err(cause) => return cause,
            };
            let notice = match item.as_deref().map(codec::decode_prefix).transpose() {
                Ok(notice) => notice,
                Err(cause) => return Error::protocol(cause),
            };
            next_sweep = self.shared.update(|state, wakeups| {
                let now = Instant::now();
                if let Some((notice, body)) = notice {
                    state.handle_notice(notice, body, now, wakeups);
                }
                state.mailbox.sweep(now);
                state.mailbox.next_sweep
            });
        }
    }

    /// Tries to connect whenever something needs the broker. Returns `None` once the client is
    /// closed.
    fn reconnect(&self, lost_at: Option<Instant>) -> Option<Channel> {
        let ([mut pause, longest], mut is_logged) = (PAUSES, lost_at.is_some());
        loop {
            self.sleep(Deadline::Never, State::needs_link)?;
            match self.connect() {
                Ok(channel) => {
                    if let Some(gap) = lost_at.map(|at| at.elapsed()) {
                        tracing::warn!(
                            address = self.address,
                            ?gap,
                            "found the broker again; messages of the gap may be lost"
                        );
                    }
                    return Some(channel);
                }
                Err(error) => {
                    let launched = match &self.options.on_unreachable {
                        Some(launch) if error.code() == Code::Unreachable => launch(),
                        _ => Err(error.clone()),
                    };
                    if let Err(error) = &launched
                        && !std::mem::replace(&mut is_logged, true)
                    {
                        tracing::warn!(%error, "cannot reach the broker");
                    }
                    let error = launched.err().unwrap_or(error);
                    self.shared.update(|state, wakeups| {
                        state.failed_to_connect(error, Instant::now(), wakeups)
                    });
                }
            }
            self.sleep(Deadline::after(pause), |_| false)?;
            pause = longest.min(2 * pause);
        }
    }

    /// Sleeps until `deadline` or `is_due`, or returns `None` once the client is closed.
    fn sleep(&self, deadline: Deadline, is_due: impl Fn(&State) -> bool) -> Option<()> {
        let is_open = block_on(deadline, |waker| {
            self.shared.update(|state, _| {
                state.connector.register(waker);
                (state.is_closed || is_due(state)).then_some(!state.is_closed)
            })
        });
        is_open.unwrap_or(true).then_some(())
    }
}

fn hung_up() -> Error {
    Error::lost("the broker hung up")
}
