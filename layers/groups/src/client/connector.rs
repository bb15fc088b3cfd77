//! A client's thread: it keeps the time, and connects again when the link is lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ringport_channel::{self as channel, Channel, Event};
use ringport_common::sync::{Wakeups, lock};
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

/// The most time between two ticks, at which the thread looks at a broker or a loop that may have stopped.
const LONGEST_TICK: Duration = Duration::from_secs(1);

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
            let cause = self.keep_time();
            if channel.state() == channel::State::Closed {
                // Whichever thread closed it, this waits for the broker to have read everything.
                channel.close();
            }
            let is_closed = self.shared.update(|state, wakeups| {
                state.disconnected(&cause, wakeups);
                state.reading.set_session(None, wakeups);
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
        let session = self.options.session.connect(&self.address)?;
        let channel = Channel::connect(&session, SERVICE, hello)?;
        let patience =
            self.shared.silence_timeout.map_or(WELCOME_TIMEOUT, |it| it.min(WELCOME_TIMEOUT));
        let welcome = channel.receive_timeout(patience)?.ok_or_else(hung_up)?;
        let (Notice::Welcome { version: version @ 1..=VERSION, epoch }, _) =
            codec::decode_prefix(&welcome)?
        else {
            return Err(Error::new(
                Code::Version,
                "the broker speaks another version; upgrade the older side",
            ));
        };
        let link = self.shared.update(|state, wakeups| {
            state.reading.set_session(session.reactors(), wakeups);
            state.connected((version, epoch), channel.max_item(), Instant::now(), wakeups)
        });
        let (reading, writing) = (Arc::clone(&self.shared), Arc::clone(&self.shared));
        if let Err(cause) =
            channel.set_inline_callback(move |event| reading.handle_event(link, event))
        {
            self.shared.handle_event(link, Event::End(Err(cause)));
        }
        spawn_send_loop(channel.clone(), move |waker| {
            writing.update(|state, wakeups| state.next_item(link, waker, wakeups))
        });
        Ok(channel)
    }

    /// Sweeps the mailbox and ticks, as far as either is needed, until the link ends. Returns why it did.
    fn keep_time(&self) -> Error {
        let Shared { silence_timeout, .. } = *self.shared;
        let ticks = silence_timeout
            .map_or(1, |time| (time.div_duration_f64(LONGEST_TICK).ceil() as u32).max(4));
        let (tick, mut next_tick) =
            (silence_timeout.map_or(LONGEST_TICK, |time| time / ticks), None);
        loop {
            let plan = self.shared.update(|state, wakeups| {
                let now = Instant::now();
                state.mailbox.sweep(now);
                if next_tick.take_if(|at| *at <= now).is_some() {
                    state.reading.note_tick();
                    if let Some(time) = silence_timeout {
                        state.note_tick(ticks, time, wakeups);
                    }
                }
                if self.shared.needs_tick(state) {
                    next_tick.get_or_insert(now + tick);
                }
                state.thread_plan = (next_tick.is_some(), state.mailbox.next_sweep);
                state.link_end.take().map_or(Ok(state.thread_plan), Err)
            });
            let plan = match plan {
                Ok(plan) => plan,
                Err(cause) => return cause,
            };
            let until = next_tick.into_iter().chain(plan.1).min();
            block_on(until.map_or(Deadline::Never, Deadline::At), |waker| {
                let mut state = lock(&self.shared.state);
                state.connector.register(waker);
                (state.link_end.is_some() || state.thread_plan != plan).then_some(())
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

impl Shared {
    /// Handles a notice or the end of `link`, on whichever thread has read that.
    fn handle_event(&self, link: u64, event: Event) {
        let notice = match &event {
            Event::Item(item) => codec::decode_prefix(item).map_err(Error::protocol),
            Event::End(outcome) => Err(outcome.clone().err().unwrap_or_else(hung_up)),
        };
        self.update(|state, wakeups| match notice {
            _ if !state.is_on(link) => {}
            Ok((notice, body)) => state.handle_notice(notice, body, Instant::now(), wakeups),
            Err(cause) => {
                state.link_end = Some(cause);
                wakeups.take(&mut state.connector);
            }
        });
    }

    /// Wakes the client's thread if it has something to do sooner than it has planned.
    pub(super) fn revise_thread_plan(&self, state: &mut State, wakeups: &mut Wakeups) {
        let (is_ticking, sweep) = state.thread_plan;
        let plan = (is_ticking || self.needs_tick(state), state.mailbox.next_sweep);
        if state.is_connected() && plan != (is_ticking, sweep) {
            state.thread_plan = plan;
            wakeups.take(&mut state.connector);
        }
    }

    fn needs_tick(&self, state: &State) -> bool {
        state.reading.needs_tick() || (self.silence_timeout.is_some() && state.awaits_broker())
    }
}

fn hung_up() -> Error {
    Error::lost("the broker hung up")
}
