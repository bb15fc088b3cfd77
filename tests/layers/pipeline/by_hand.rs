//! A pipeline whose stages finish each message when the test says so.
//!
//! The stages are `A`, `B` and so on. A message is its number and then the stages that it has
//! passed, such as `2AB`.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ringport::pipeline::{Direction, Done, Pipeline, Stage};
use ringport::{Code, Error};

pub(super) const DIRECTIONS: [Direction; 2] = [Direction::Outgoing, Direction::Incoming];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    Send(Direction, u32),
    Finish(char, Direction, u32),
    Fail(char, Direction, u32),
    /// Takes one outcome, if there is one.
    Receive(Direction),
    Close,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    /// For each stage, whether it finishes messages inside its call.
    pub(super) is_instant: Vec<bool>,
    pub(super) capacity: usize,
    /// Whether every outcome is taken as soon as it is there.
    pub(super) is_eager: bool,
}

pub(super) struct ByHand {
    pipeline: Pipeline<String>,
    log: Arc<Mutex<StageLog>>,
    is_eager: bool,
    has_failed: [bool; 2],
    is_drained: bool,
}

/// What the stages have done, and the messages that they have not finished.
#[derive(Default)]
struct StageLog {
    events: Vec<String>,
    held: HashMap<(char, Direction, u32), (String, Done<String>)>,
}

struct ManualStage {
    name: char,
    is_instant: bool,
    log: Arc<Mutex<StageLog>>,
}

pub(super) fn name(stage: usize) -> char {
    char::from(b'A' + stage as u8)
}

pub(super) fn number(message: &str) -> u32 {
    message.trim_end_matches(char::is_alphabetic).parse().unwrap()
}

/// Sorts one step's events by stage and direction, since nothing promises an order between those.
pub(super) fn normalize(mut events: Vec<String>) -> Vec<String> {
    events.sort_by_key(|event| event.split(':').next().map(str::to_owned));
    events
}

impl ByHand {
    /// A, B and C, none of them instant.
    pub(super) fn three() -> Self {
        Self::new(&Plan { is_instant: vec![false; 3], capacity: 64, is_eager: true })
    }

    pub(super) fn new(plan: &Plan) -> Self {
        let (mut builder, log) = (Pipeline::builder().capacity(plan.capacity), Arc::default());
        for (stage, &is_instant) in plan.is_instant.iter().enumerate() {
            let manual = ManualStage { name: name(stage), is_instant, log: Arc::clone(&log) };
            builder = builder.stage(name(stage), manual);
        }
        let (pipeline, is_eager) = (builder.build(), plan.is_eager);
        Self { pipeline, log, is_eager, has_failed: [false; 2], is_drained: false }
    }

    /// Takes a step, and returns all that happened because of it.
    pub(super) fn play(&mut self, step: Step) -> Vec<String> {
        let take = |key| self.log.lock().unwrap().held.remove(&key).expect("it is not held");
        match step {
            Step::Send(direction, number) => {
                if let Err(refused) = self.pipeline.try_send(direction, number.to_string()) {
                    self.note(format!("refused {}: {}", refused.message, refused.error.code()));
                }
            }
            Step::Finish(stage, direction, number) => {
                let (message, done) = take((stage, direction, number));
                done.finish(Ok(format!("{message}{stage}")));
            }
            Step::Fail(stage, direction, number) => {
                take((stage, direction, number)).1.finish(Err(Error::failed(number)));
            }
            Step::Receive(direction) => drop(self.receive(direction)),
            Step::Close => self.pipeline.close(),
        }
        for direction in DIRECTIONS {
            while self.is_eager && self.receive(direction) {}
        }
        if !self.is_drained && self.pipeline.try_wait().is_ok() {
            self.is_drained = true;
            self.note("drained".into());
        }
        std::mem::take(&mut self.log.lock().unwrap().events)
    }

    /// Returns whether there was an outcome that had not been seen.
    fn receive(&mut self, direction: Direction) -> bool {
        let outcome = match self.pipeline.try_receive(direction) {
            Ok(Some(message)) => message,
            Err(error) if error.code() == Code::Failed && !self.has_failed[direction as usize] => {
                self.has_failed[direction as usize] = true;
                error.to_string()
            }
            _ => return false,
        };
        self.note(format!("{direction}: {outcome}"));
        true
    }

    fn note(&self, event: String) {
        self.log.lock().unwrap().events.push(event);
    }
}

impl ManualStage {
    fn take(&self, direction: Direction, message: String, done: Done<String>) {
        let mut log = self.log.lock().unwrap();
        log.events.push(format!("{} {direction}: {message}", self.name));
        if self.is_instant {
            done.finish(Ok(format!("{message}{}", self.name)));
        } else {
            log.held.insert((self.name, direction, number(&message)), (message, done));
        }
    }
}

impl Stage<String> for ManualStage {
    fn outgoing(&mut self, message: String, done: Done<String>) {
        self.take(Direction::Outgoing, message, done);
    }

    fn incoming(&mut self, message: String, done: Done<String>) {
        self.take(Direction::Incoming, message, done);
    }

    fn close(&mut self) {
        self.log.lock().unwrap().events.push(format!("{} closed", self.name));
    }
}
