//! The service's part in one request, as a few async tasks would play it.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};

use ringport_ipc::Blob;
use ringport_wire::{Code, Error};

use super::World;
use super::ledger::{Answer, Ledger, RequestHistory, is_tight};
use crate::{Request, Responder, Signals, Streamed, SubChannel, SubChannelWriter, UploadReader};

/// Whether a task waits for its waker.
#[derive(Debug, Default)]
pub(super) struct Asleep(pub(super) AtomicBool);

#[derive(Debug, Default)]
struct Task(Arc<Asleep>);

#[derive(Debug)]
pub(super) struct Handler {
    pub(super) serial: usize,
    _request: Option<Request>,
    phase: Phase,
    signals: Signals,
    /// A subscription, which goes on until it is told to stop.
    subscription: Option<Task>,
    /// Each writer, and how many more records it has.
    writers: Vec<(Task, SubChannelWriter, usize)>,
    upload: Option<(Task, UploadReader, usize)>,
}

#[derive(Debug)]
enum Phase {
    Fresh { will_stream: bool, responder: Responder },
    Open(SubChannel),
    Closed(Responder<Streamed>),
    Answered,
}

impl Wake for Asleep {
    fn wake(self: Arc<Self>) {
        self.0.store(false, Relaxed);
    }
}

impl Task {
    fn is_awake(&self) -> bool {
        !self.0.0.load(Relaxed)
    }

    /// Polls `future`. If it has to wait, the task sleeps.
    fn poll<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let waker = Waker::from(Arc::clone(&self.0));
        let mut future = pin!(future);
        // A future that only lets other tasks have a turn wakes itself.
        while !self.0.0.swap(true, Relaxed) {
            if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                waker.wake();
                return Some(value);
            }
        }
        None
    }
}

impl Handler {
    pub(super) fn start(
        (mut request, responder): (Request, Responder),
        ledger: &mut Ledger,
        world: &mut World,
    ) -> Self {
        let (serial, body) = request.body().split_first_chunk().unwrap();
        let (serial, dice) = (usize::from_le_bytes(*serial), &mut world.dice);
        let history = &mut ledger.histories[serial];
        assert!(
            !history.has_run && !history.was_refused,
            "request {serial} runs twice or when refused"
        );
        let blobs = request.blobs().iter().map(|blob| &blob[..]);
        assert!(body == history.body && blobs.eq(history.blob), "request {serial} has changed");
        history.has_run = true;
        let handler = Self {
            serial,
            upload: request.take_upload().map(|reader| (Task::default(), reader, 0)),
            signals: responder.signals(),
            phase: Phase::Fresh { will_stream: dice.one_in(2), responder },
            subscription: dice.one_in(25).then(Task::default),
            writers: Vec::new(),
            _request: dice.one_in(2).then_some(request),
        };
        if history.blob.is_some() {
            world.reach("blob");
        }
        handler
    }

    pub(super) fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Answered) && self.writers.is_empty() && self.upload.is_none()
    }

    pub(super) fn is_subscription(&self) -> bool {
        self.subscription.is_some()
    }

    /// Gives each task a turn. Returns whether any was awake.
    pub(super) fn step(&mut self, ledger: &mut Ledger, world: &mut World) -> bool {
        let (serial, may_be_cancelled) = (self.serial, ledger.may_be_cancelled(self.serial));
        assert!(may_be_cancelled || !self.signals.is_cancelled(), "{serial} got another's cancel");
        let mut moved = self.write(ledger, world) | self.read(ledger, world);
        if let Some(task) = self.subscription.as_ref().filter(|task| task.is_awake()) {
            if task.poll(self.signals.stopping()).is_some() {
                assert!(may_be_cancelled || ledger.is_closing, "{serial} was told to stop");
                self.subscription = None;
            }
            moved = true;
        }
        let is_waiting = self.subscription.is_some() || self.upload.is_some();
        let is_due = match self.phase {
            Phase::Fresh { will_stream, .. } => will_stream || !is_waiting,
            Phase::Open(_) => self.writers.is_empty(),
            Phase::Closed(_) => !is_waiting,
            Phase::Answered => return moved,
        };
        if (is_due && world.dice.acts(2)) || world.dice.fault(80) {
            self.advance(&mut ledger.histories[serial], world);
            moved = true;
        }
        moved
    }

    fn advance(&mut self, history: &mut RequestHistory, world: &mut World) {
        let dice = &mut world.dice;
        self.phase = match std::mem::replace(&mut self.phase, Phase::Answered) {
            phase if dice.fault(30) => {
                history.answer = Some(Answer::Dropped);
                drop(phase);
                Phase::Answered
            }
            Phase::Fresh { will_stream: true, responder } => {
                let channel = responder.open();
                let writer = |_| (Task::default(), channel.writer(), dice.pick([0, 1, 5, 25]));
                self.writers.extend((0..1 + self.serial % 3).map(writer));
                history.has_opened = true;
                Phase::Open(channel)
            }
            Phase::Open(channel) if dice.fault(8) => {
                channel.answer(Err::<[u8; 0], _>(self.failure(history)));
                Phase::Answered
            }
            Phase::Open(channel) => {
                history.stream_is_whole = Some(!self.signals.is_cancelled());
                Phase::Closed(channel.close())
            }
            Phase::Fresh { responder, .. } => self.answer(responder, history, world),
            Phase::Closed(responder) => self.answer(responder, history, world),
            Phase::Answered => Phase::Answered,
        };
        if history.answer.is_some() {
            self.subscription = None;
        }
        world.log(format_args!("handler {} is at {:?}", self.serial, self.phase));
    }

    fn answer<S>(
        &self,
        mut responder: Responder<S>,
        history: &mut RequestHistory,
        world: &mut World,
    ) -> Phase {
        let dice = &mut world.dice;
        if dice.one_in(if responder.is_cancelled() { 2 } else { 8 }) {
            responder.error(self.failure(history));
            return Phase::Answered;
        }
        let body = dice.message(world.limits.max_message);
        let blob = dice.one_in(12).then(|| dice.message(3000));
        if let Some(blob) = blob {
            responder = responder.attach(Blob::copy_from(blob).unwrap());
        }
        let mut sessions = world.server.parts.registry.sessions().into_iter();
        let is_congested = sessions.any(|session| !session.outbox.has_room(None));
        history.answer = Some(Answer::Reply { body, blob, is_congested });
        responder.body(body);
        Phase::Answered
    }

    fn failure(&self, history: &mut RequestHistory) -> Error {
        let code = if self.signals.is_cancelled() { Code::Cancelled } else { Code::Failed };
        let error = Error::new(code, format!("request {} is not to be", self.serial));
        history.answer = Some(Answer::Error(error.clone()));
        error
    }

    fn write(&mut self, ledger: &mut Ledger, world: &mut World) -> bool {
        let (serial, limit, mut moved) = (self.serial, world.limits.max_message, false);
        let may_be_stopped = ledger.may_be_cancelled(serial) || ledger.histories[serial].is_read;
        let is_open = matches!(self.phase, Phase::Open(_));
        self.writers.retain(|(_, _, left)| *left > 0);
        for (task, writer, left) in self.writers.iter_mut().filter(|(task, ..)| task.is_awake()) {
            let record = world.dice.message(limit);
            let fill = |place: &mut [u8]| place.copy_from_slice(record);
            let outcome = match world.dice.one_in(3) {
                true => task.poll(writer.write_with_async(record.len(), fill)),
                false => task.poll(writer.write_async(record)),
            };
            match outcome {
                None => world.reach("writer-waits"),
                Some(Ok(())) => {
                    assert!(is_open, "request {serial} wrote to a closed sub-channel");
                    ledger.histories[serial].written.push(record);
                    *left -= 1;
                }
                Some(Err(error)) if error.code() == Code::TooLarge => assert!(record.len() > limit),
                Some(Err(error)) => {
                    assert!(may_be_stopped || !is_open, "a writer of {serial} got {error:?}");
                    *left = 0;
                }
            }
            moved = true;
        }
        moved
    }

    fn read(&mut self, ledger: &mut Ledger, world: &mut World) -> bool {
        let (serial, may_be_cancelled) = (self.serial, ledger.may_be_cancelled(self.serial));
        let history = &mut ledger.histories[serial];
        let Some((task, reader, count)) = self.upload.as_mut().filter(|(task, ..)| task.is_awake())
        else {
            return false;
        };
        let goes_on = match task.poll(reader.next_record_async()) {
            None => true,
            Some(Ok(Some(record))) => {
                assert!(
                    history.uploaded.get(*count) == Some(&record),
                    "upload {serial} has changed"
                );
                *count += 1;
                world.reach("upload-record");
                !world.dice.fault(15)
            }
            Some(Ok(None)) => {
                let end = (history.upload_is_whole, history.uploaded.len());
                assert_eq!(end, (Some(true), *count), "upload {serial} ends early");
                world.reach("upload-end");
                false
            }
            Some(Err(error)) => {
                let has_reason = may_be_cancelled
                    || history.upload_is_whole == Some(false)
                    || (error.code() == Code::Busy && is_tight(&world.limits));
                assert!(has_reason, "upload {serial} failed for no reason with {error:?}");
                false
            }
        };
        if !goes_on {
            (history.wants_no_upload, self.upload) = (true, None);
        }
        true
    }
}
