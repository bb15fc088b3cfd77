//! The client of a broker.

mod builder;
mod connector;
mod link;
mod mailbox;
mod memberships;
mod operations;
mod reading;
#[cfg(test)]
pub(super) mod simulated;
mod state;

use std::fmt;
use std::ops::Deref;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use ringport_common::sync::{Wakeups, lock};
use ringport_ipc::fork::Generation;
use ringport_ipc::wait::with_parker;
use ringport_wire::{Code, Deadline, Error, Result};

pub use self::builder::ClientBuilder;
use self::mailbox::Mailbox;
pub use self::reading::LoopReader;
use self::state::State;
use super::name::check_name;
use super::protocol::{Action, Answer, Life, Membership};
use super::{Listing, Tally};

/// One session with a broker, which any number of threads and tasks may share, under any runtime.
///
/// If the link is lost, it connects again and restores its memberships. A send that was under way
/// fails with `CONNECTION_LOST` and is never repeated; receivers wait on. In a forked child every
/// operation fails with `FORKED`.
///
/// The `with_` methods give another handle on the same session, with one setting changed.
///
/// ```
/// use ringport_groups::Client;
/// # use {ringport_endpoint::Server, ringport_groups::{Broker, Limits, SERVICE}};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let address = &folder.path().join("broker").display().to_string();
/// # let broker = Broker::new(Limits::default())?;
/// # let _server = Server::builder().inline_service(SERVICE, broker.handler()).listen(address)?;
/// let (producer, consumer) = (Client::connect(address)?, Client::connect(address)?);
/// producer.send("jobs", "resize")?;
/// assert_eq!(consumer.receive(&["jobs"])?.body(), b"resize");
///
/// let socket = consumer.new_queue("socket!")?;
/// consumer.group_add("lobby", &socket)?;
/// assert_eq!(producer.group_send("lobby", "hello")?.queued, 1);
/// assert_eq!(consumer.receive(&[&socket])?.body(), b"hello");
/// # Ok::<(), ringport_wire::Error>(())
/// ```
#[derive(Clone)]
pub struct Client {
    owner: Arc<CloseOnDrop>,
    capacity: u32,
    life: Life,
    group_expiry: Duration,
    timeout: Option<Duration>,
}

/// A message that has been received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    queue: Arc<str>,
    body: Arc<[u8]>,
}

/// Closes the session when the last handle goes.
struct CloseOnDrop(Arc<Shared>);

/// What a client's handles share with its thread and its send loop.
#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    process: String,
    reconnect_timeout: Duration,
    silence_timeout: Option<Duration>,
    /// When broadcasts that met full queues were last logged, and how many members have missed one
    /// since.
    drops: Mutex<(Option<Instant>, u64)>,
    generation: Generation,
}

impl Client {
    /// Connects to the broker at `address`.
    pub fn connect(address: &str) -> Result<Self> {
        Self::builder().connect(address)
    }

    /// Starts to set up a client with options.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::new()
    }

    fn new(shared: Arc<Shared>) -> Self {
        let life = Life { expiry: Duration::from_secs(60).into(), evicts: true };
        let group_expiry = Duration::from_secs(24 * 3600);
        Self {
            owner: Arc::new(CloseOnDrop(shared)),
            capacity: 100,
            life,
            group_expiry,
            timeout: None,
        }
    }

    /// How many messages a queue may have: for a send, and for broadcasts to a member that this
    /// handle adds. The default is 100.
    pub fn with_capacity(&self, capacity: usize) -> Self {
        Self { capacity: capacity.try_into().unwrap_or(u32::MAX), ..self.clone() }
    }

    /// How long a message has to be received. The default is a minute.
    pub fn with_expiry(&self, expiry: Duration) -> Self {
        Self { life: Life { expiry: expiry.into(), ..self.life }, ..self.clone() }
    }

    /// Whether the expiry of a message takes its queue out of all groups, as it does by default.
    pub fn with_eviction(&self, evicts: bool) -> Self {
        Self { life: Life { evicts, ..self.life }, ..self.clone() }
    }

    /// How long a membership lasts unless it is added again. The default is a day.
    pub fn with_group_expiry(&self, group_expiry: Duration) -> Self {
        Self { group_expiry, ..self.clone() }
    }

    /// How long a blocking operation waits for the broker's answer before it fails with
    /// `TIMED_OUT`, after which it may still take effect. By default there is no limit.
    pub fn with_answer_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self.clone() }
    }

    /// The name of this client's process, which is random.
    pub fn process(&self) -> &str {
        &self.shared().process
    }

    /// Makes up a name that nobody else has: a single-reader one from `reply?`, and from `socket!`
    /// one that is specific to this client's process.
    #[doc(alias = "new_channel")]
    pub fn new_queue(&self, pattern: &str) -> Result<String> {
        let queue = match pattern.strip_suffix('!') {
            Some(prefix) => format!("{prefix}.{}!{}", self.process(), random_name()?),
            None if pattern.ends_with('?') => format!("{pattern}{}", random_name()?),
            None => {
                return Err(Error::new(
                    Code::Invalid,
                    "a new queue's pattern must end in `!` or `?`",
                ));
            }
        };
        check_name("queue", &queue).map(|()| queue)
    }

    /// Puts a message into `queue`, or fails with `FULL`.
    pub fn send(&self, queue: &str, body: impl AsRef<[u8]>) -> Result<()> {
        block_on_future(self.timeout, self.send_async(queue, body))
    }

    /// The async form of [`Client::send`]. Dropping the future does not take the message back.
    pub async fn send_async(&self, queue: &str, body: impl AsRef<[u8]>) -> Result<()> {
        check_name("queue", queue)?;
        let action = Action::Send { queue: queue.into(), capacity: self.capacity, life: self.life };
        self.shared().ask(action, body.as_ref()).await.map(drop)
    }

    /// Waits for a message in any of `queues`, the oldest first. A name that ends in `!` stands
    /// for every queue that starts with it.
    pub fn receive(&self, queues: &[&str]) -> Result<Message> {
        block_on_future(None, self.receive_async(queues))
    }

    /// A message if one is there, or `WOULD_BLOCK`. It waits only for the broker to say.
    pub fn try_receive(&self, queues: &[&str]) -> Result<Message> {
        block_on_future(self.timeout, self.try_receive_async(queues))
    }

    /// Like [`Client::receive`], or fails with `TIMED_OUT`.
    pub fn receive_timeout(&self, queues: &[&str], timeout: Duration) -> Result<Message> {
        block_on_future(Some(timeout), self.receive_async(queues))
    }

    /// The async form of [`Client::receive`]. A future that is dropped or forgotten takes nothing.
    pub async fn receive_async(&self, queues: &[&str]) -> Result<Message> {
        self.shared().receive(queues, true, Mailbox::keep).await
    }

    /// The async form of [`Client::try_receive`].
    pub async fn try_receive_async(&self, queues: &[&str]) -> Result<Message> {
        self.shared().receive(queues, false, Mailbox::keep).await
    }

    /// Like [`Client::receive_timeout`], but the message stays in its queue if `accept` fails. A
    /// `timeout` of zero acts as [`Client::try_receive`].
    pub fn receive_with<T, E>(
        &self,
        queues: &[&str],
        timeout: Duration,
        accept: impl FnOnce(&Message) -> Result<T, E>,
    ) -> Result<Result<T, E>> {
        let limit = if timeout.is_zero() { self.timeout } else { Some(timeout) };
        let loan = block_on_future(
            limit,
            self.shared().receive(queues, !timeout.is_zero(), |_, loan| loan),
        )?;
        Ok(self.shared().offer(loan, accept))
    }

    /// Makes `queue` a member of `group`, or renews its membership.
    pub fn group_add(&self, group: &str, queue: &str) -> Result<()> {
        block_on_future(self.timeout, self.group_add_async(group, queue))
    }

    /// The async form of [`Client::group_add`].
    pub async fn group_add_async(&self, group: &str, queue: &str) -> Result<()> {
        check_name("group", group).and(check_name("queue", queue))?;
        let (group, queue, expiry) = (group.into(), queue.into(), self.group_expiry.into());
        let membership = Membership { group, queue, capacity: self.capacity, expiry };
        self.shared().ask(Action::GroupAdd { membership, restores: None }, &[]).await.map(drop)
    }

    /// Takes `queue` out of `group`, if it is in it. If that fails because the broker is away, it is done
    /// when the broker is back.
    pub fn group_discard(&self, group: &str, queue: &str) -> Result<()> {
        block_on_future(self.timeout, self.group_discard_async(group, queue))
    }

    /// The async form of [`Client::group_discard`].
    pub async fn group_discard_async(&self, group: &str, queue: &str) -> Result<()> {
        check_name("group", group).and(check_name("queue", queue))?;
        let action = Action::GroupDiscard { group: group.into(), queue: queue.into() };
        self.shared().ask(action, &[]).await.map(drop)
    }

    /// Puts a message into every member of `group` that has room. The others are counted.
    pub fn group_send(&self, group: &str, body: impl AsRef<[u8]>) -> Result<Tally> {
        block_on_future(self.timeout, self.group_send_async(group, body))
    }

    /// The async form of [`Client::group_send`].
    pub async fn group_send_async(&self, group: &str, body: impl AsRef<[u8]>) -> Result<Tally> {
        check_name("group", group)?;
        let action = Action::GroupSend { group: group.into(), life: self.life };
        let Answer::Tally(tally) = self.shared().ask(action, body.as_ref()).await? else {
            return Err(wrong_answer());
        };
        if tally.dropped > 0 {
            self.shared().note_drops(group, tally.dropped);
        }
        Ok(tally)
    }

    /// Empties every queue and group of the namespace.
    pub fn flush(&self) -> Result<()> {
        block_on_future(self.timeout, self.flush_async())
    }

    /// The async form of [`Client::flush`].
    pub async fn flush_async(&self) -> Result<()> {
        self.shared().ask(Action::Flush, &[]).await.map(drop)
    }

    /// The namespace's queues and groups, with their depths and drops.
    pub fn list(&self) -> Result<Listing> {
        block_on_future(self.timeout, self.list_async())
    }

    /// The async form of [`Client::list`].
    pub async fn list_async(&self) -> Result<Listing> {
        let Answer::Listing(listing) = self.shared().ask(Action::List, &[]).await? else {
            return Err(wrong_answer());
        };
        Ok(listing)
    }

    /// Ends the session, as dropping the last handle would. Messages that have not been received
    /// stay in their queues, and the process's memberships end. It waits up to two seconds for the
    /// broker to hear of it, so that the process may exit straight away.
    pub fn close(&self) {
        self.shared().close();
    }

    fn shared(&self) -> &Shared {
        &self.owner.0
    }
}

impl Message {
    /// The full name of the queue that it was in.
    pub fn queue(&self) -> &str {
        &self.queue
    }

    /// What was sent.
    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

impl Deref for Message {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.body
    }
}

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Shared {
    fn check_process(&self) -> Result<()> {
        self.generation.check("client")
    }

    /// Runs `change`, and then sends and wakes what follows from it.
    fn update<T>(&self, change: impl FnOnce(&mut State, &mut Wakeups) -> T) -> T {
        let mut wakeups = Wakeups::default();
        let mut state = lock(&self.state);
        let outcome = change(&mut state, &mut wakeups);
        state.forward(&mut wakeups);
        self.revise_thread_plan(&mut state, &mut wakeups);
        outcome
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("process", &self.process()).finish_non_exhaustive()
    }
}

fn block_on_future<T>(
    timeout: Option<Duration>,
    future: impl Future<Output = Result<T>>,
) -> Result<T> {
    let (deadline, mut future) = (Deadline::after(timeout), pin!(future));
    with_parker(|parker| {
        loop {
            match future.as_mut().poll(&mut Context::from_waker(parker.waker())) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending if deadline.has_passed() => return Err(deadline.missed()),
                Poll::Pending => parker.park(deadline),
            }
        }
    })
}

/// 96 bits from the system, as hex. A generator of our own would repeat itself after a fork.
fn random_name() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes[..12])
        .map_err(|cause| Error::new(Code::System, format!("cannot make up a name: {cause}")))?;
    Ok(format!("{:024x}", u128::from_le_bytes(bytes)))
}

fn wrong_answer() -> Error {
    Error::protocol("the broker's answer is to another question")
}
