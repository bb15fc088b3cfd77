//! The client's part in one request, as an event loop would play it.

use std::time::Duration;

use ringport_client::{Call, Canceller, Client, UploadWriter};
use ringport_ipc::Blob;
use ringport_wire::{Code, Error, clock};

use super::ledger::{Answer, Ledger, RequestHistory};
use super::{SERVICES, World};

#[derive(Debug)]
pub(super) struct Caller {
    pub(super) serial: usize,
    call: Option<Call>,
    /// It outlives the call, to be used when the slot has a new tenant.
    pub(super) canceller: Canceller,
    upload: Option<UploadWriter>,
    to_upload: usize,
    records_read: usize,
    has_outcome: bool,
    /// Whether reading, and uploading, wait for the event descriptor.
    is_blocked: [bool; 2],
}

impl Caller {
    pub(super) fn start(client: &Client, ledger: &mut Ledger, world: &mut World) -> Option<Self> {
        let World { dice, limits, .. } = world;
        let (serial, body) = (ledger.histories.len(), dice.message(limits.max_message - 8));
        let timeout = dice.one_in(6).then(|| Duration::from_millis(dice.below(60) as u64));
        let blob = dice.one_in(12).then(|| dice.message(3000));
        let mut request =
            client.request(SERVICES[dice.pick([0, 0, 1, 1, 1, 1, 2])]).timeout(timeout);
        if let Some(blob) = blob {
            request = request.attach(Blob::copy_from(blob).unwrap());
        }
        let whole = [&serial.to_le_bytes(), body].concat();
        let started = match dice.one_in(3) {
            true => request.try_duplex(&whole).map(|(upload, call)| (Some(upload), call)),
            false => request.try_submit(&whole).map(|call| (None, call)),
        };
        let (upload, call) = started
            .inspect_err(|error| match error.code() {
                Code::Busy | Code::WouldBlock => {}
                Code::TooLarge => assert!(whole.len() > limits.max_message),
                Code::SessionClosed => assert!(ledger.is_closing),
                Code::ConnectionLost => assert!(ledger.is_forced),
                _ => panic!("a request could not start: {error:?}"),
            })
            .ok()?;
        let deadline = timeout.map(|timeout| clock::now() + timeout);
        ledger.histories.push(RequestHistory { body, blob, deadline, ..RequestHistory::default() });
        let (canceller, to_upload) = (call.canceller(), dice.below(12));
        world.log(format_args!("request {serial} is {call:?}, with {} bytes", whole.len()));
        let (records_read, has_outcome, is_blocked) = Default::default();
        let call = Some(call);
        Some(Self {
            serial,
            call,
            canceller,
            upload,
            to_upload,
            records_read,
            has_outcome,
            is_blocked,
        })
    }

    pub(super) fn is_done(&self) -> bool {
        self.call.is_none() && self.upload.is_none()
    }

    /// The event descriptor was readable.
    pub(super) fn unblock(&mut self) {
        self.is_blocked = [false; 2];
    }

    /// Does one thing, if there is one to do.
    pub(super) fn step(&mut self, ledger: &mut Ledger, world: &mut World) -> bool {
        let history = &mut ledger.histories[self.serial];
        if history.is_overdue() {
            self.unblock();
        }
        if world.dice.fault(60) {
            self.disturb(history, world);
        }
        let reads = self.call.is_some() && !self.is_blocked[0];
        let uploads = self.upload.is_some() && !self.is_blocked[1];
        if uploads && (!reads || world.dice.one_in(2)) {
            self.write(ledger, world);
        } else if reads {
            self.read(ledger, world);
        }
        reads || uploads
    }

    fn disturb(&mut self, history: &mut RequestHistory, world: &mut World) {
        let fault = world.dice.pick(["cancels", "stops records", "is dropped", "drops its upload"]);
        world.log(format_args!("request {} {fault}", self.serial));
        match (fault, &mut self.call) {
            ("cancels", _) => {
                history.is_cancelled = true;
                self.canceller.cancel();
            }
            ("stops records", Some(call)) => {
                history.is_read = true;
                call.stop_records();
            }
            ("is dropped", _) => {
                (history.is_cancelled, history.is_read, self.call) = (true, true, None)
            }
            _ => {
                history.upload_is_whole.get_or_insert(false);
                self.upload = None;
            }
        }
        self.unblock();
    }

    /// Reads the records and the outcome, in either order.
    fn read(&mut self, ledger: &mut Ledger, world: &mut World) {
        let (serial, is_read) = (self.serial, ledger.histories[self.serial].is_read);
        if is_read && self.has_outcome {
            self.call = None;
        } else if is_read {
            self.is_blocked[0] = !self.take_outcome(ledger, world);
        } else if !self.has_outcome && world.dice.one_in(8) {
            self.take_outcome(ledger, world);
        } else {
            let history = &mut ledger.histories[serial];
            match self.call.as_mut().unwrap().try_next_record() {
                Ok(Some(record)) => {
                    let written = history.written.get(self.records_read);
                    assert!(written == Some(&record), "request {serial} got a wrong record");
                    self.records_read += 1;
                    world.reach("record");
                }
                Ok(None) => {
                    let has_replied = matches!(history.answer, Some(Answer::Reply { .. }));
                    let is_whole = history.stream_is_whole.unwrap_or(has_replied);
                    assert!(is_whole, "{serial} ends early");
                    assert_eq!(self.records_read, history.written.len(), "the records of {serial}");
                    history.is_read = true;
                }
                Err(error) if error.code() == Code::WouldBlock => self.is_blocked[0] = true,
                Err(error) => {
                    if !matches!(error.code(), Code::TimedOut | Code::ConnectionLost) {
                        assert_eq!(
                            self.records_read,
                            history.written.len(),
                            "the records of {serial}"
                        );
                    }
                    history.is_read = true;
                    let is_cut_short = history.stream_is_whole == Some(false)
                        && matches!(history.answer, Some(Answer::Reply { .. }));
                    if !(is_cut_short && error.code() == Code::StreamClosed) {
                        ledger.check_error(serial, &error, &world.limits);
                    }
                }
            }
        }
    }

    fn take_outcome(&mut self, ledger: &mut Ledger, world: &mut World) -> bool {
        let outcome = self.call.as_mut().unwrap().try_wait();
        let code = outcome.as_ref().err().map(Error::code);
        if code != Some(Code::WouldBlock) {
            world.log(format_args!("request {} ends in {code:?}", self.serial));
            world.reach(code.map_or("reply", Code::name));
            ledger.check_outcome(self.serial, &outcome, &world.limits);
            ledger.histories[self.serial].is_read |= code == Some(Code::TimedOut);
            self.has_outcome = true;
        }
        self.has_outcome
    }

    fn write(&mut self, ledger: &mut Ledger, world: &mut World) {
        let (history, limit) = (&mut ledger.histories[self.serial], world.limits.max_message);
        if history.uploaded.len() == self.to_upload {
            history.upload_is_whole = Some(true);
            return self.upload.take().unwrap().finish();
        }
        let record = world.dice.message(limit);
        let Err(error) = self.upload.as_mut().unwrap().try_write(record) else {
            return history.uploaded.push(record);
        };
        match error.code() {
            Code::WouldBlock => return self.is_blocked[1] = true,
            Code::TooLarge if record.len() > limit => return,
            Code::StreamClosed => {
                let is_over = self.call.is_none() || history.answer.is_some() || !history.has_run;
                assert!(is_over || history.wants_no_upload, "upload {} was stopped", self.serial);
            }
            _ => ledger.check_error(self.serial, &error, &world.limits),
        }
        (ledger.histories[self.serial].upload_is_whole, self.upload) = (Some(false), None);
    }
}
