//! The pipeline's rules. It calls no stage and takes no lock: it is told what has happened, and
//! asked what to do next.
//!
//! A message keeps one place in its direction's line from entry to exit, and each stage has a
//! cursor that moves down that line. So nothing is ever reordered, and an error does not have to
//! travel: it takes its message's place, and the line ends there.

use std::collections::VecDeque;

use ringport_wire::hook::Direction::{self, Incoming, Outgoing};
use ringport_wire::{Code, Error, Result};

#[derive(Debug)]
pub(super) struct Machine<M> {
    stages: Vec<StageState>,
    lines: [Line<M>; 2],
    capacity: usize,
    phase: Phase,
    /// The direction that was served last, so that neither can starve the other.
    last_served: Direction,
}

/// Identifies the work of one stage on one message.
#[derive(Clone, Copy, Debug)]
pub(super) struct WorkId {
    pub(super) stage: usize,
    pub(super) direction: Direction,
    serial: u64,
}

#[derive(Debug)]
pub(super) enum Effect<M> {
    /// Hand the message to the stage that the id names, and report back with [`Machine::finish`].
    Process(WorkId, M),
    /// Close the stage with this index.
    Close(usize),
    /// Every stage is closed and every outcome has been taken. This is the last effect.
    Drained,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    Closing,
    Drained,
}

#[derive(Debug)]
struct StageState {
    name: String,
    /// For each direction, the serial number of the next message to hand to the stage.
    cursors: [u64; 2],
    /// How many messages the stage has not finished, including those that have been dropped from
    /// their line meanwhile.
    working: usize,
    is_closed: bool,
}

/// The messages of one direction, oldest first.
#[derive(Debug)]
struct Line<M> {
    places: VecDeque<Place<M>>,
    /// The serial number of the first place.
    first: u64,
    /// The error that comes out after the last place.
    failure: Option<Failure>,
}

/// One message's position in its line.
#[derive(Debug)]
struct Place<M> {
    /// `None` while a stage has it.
    message: Option<M>,
    stages_passed: usize,
}

#[derive(Debug)]
struct Failure {
    serial: u64,
    error: Error,
    is_reported: bool,
}

impl<M> Machine<M> {
    pub(super) fn new(names: Vec<String>, capacity: usize) -> Self {
        let stage = |name| StageState { name, cursors: [0; 2], working: 0, is_closed: false };
        Self {
            stages: names.into_iter().map(stage).collect(),
            lines: [(); 2].map(|()| Line { places: VecDeque::new(), first: 0, failure: None }),
            capacity,
            phase: Phase::Open,
            last_served: Incoming,
        }
    }

    pub(super) fn name(&self, stage: usize) -> &str {
        &self.stages[stage].name
    }

    /// Whether a message may be pushed, or `None` if that has to wait for room.
    pub(super) fn admission(&self, direction: Direction) -> Option<Result<()>> {
        let line = &self.lines[direction as usize];
        let refuse = |cause: String| Some(Err(Error::new(Code::StreamClosed, cause)));
        match &line.failure {
            Some(Failure { error, .. }) => refuse(format!("the direction has stopped: {error}")),
            None if self.phase != Phase::Open => refuse("the pipeline is closed".into()),
            None => (line.places.len() < self.capacity).then_some(Ok(())),
        }
    }

    /// Takes a message that has been admitted.
    pub(super) fn push(&mut self, direction: Direction, message: M) {
        let place = Place { message: Some(message), stages_passed: 0 };
        self.lines[direction as usize].places.push_back(place);
    }

    /// A stage has finished with a message.
    pub(super) fn finish(&mut self, work_id: WorkId, outcome: Result<M>) {
        self.stages[work_id.stage].working -= 1;
        match (outcome, self.lines[work_id.direction as usize].place(work_id.serial)) {
            (Ok(message), Some(place)) => {
                place.message = Some(message);
                place.stages_passed += 1;
            }
            (Ok(_dropped), None) => {}
            (Err(cause), _) => self.fail(work_id, cause),
        }
    }

    /// Ends the line with an error in place of the message that the id names, unless an earlier
    /// error has ended it. If that message has come out already, the error is the next to come out.
    pub(super) fn fail(&mut self, WorkId { stage, direction, serial }: WorkId, cause: Error) {
        let line = &mut self.lines[direction as usize];
        let serial = serial.max(line.first);
        if line.failure.as_ref().is_none_or(|earlier| serial < earlier.serial) {
            let name = &self.stages[stage].name;
            let error = cause.context(format!("stage `{name}` failed on an {direction} message"));
            line.places.truncate((serial - line.first) as usize);
            line.failure = Some(Failure { serial, error, is_reported: false });
        }
    }

    /// Whether [`Machine::take`] would give something.
    pub(super) fn has_outcome(&self, direction: Direction) -> bool {
        let line = &self.lines[direction as usize];
        match line.places.front() {
            Some(first) => first.stages_passed == self.stages.len(),
            None => line.failure.is_some() || self.phase != Phase::Open,
        }
    }

    /// The next message that has passed every stage, or how the direction ended.
    pub(super) fn take(&mut self, direction: Direction) -> Option<Result<Option<M>>> {
        if !self.has_outcome(direction) {
            return None;
        }
        let line = &mut self.lines[direction as usize];
        Some(match (line.places.pop_front(), &mut line.failure) {
            (Some(place), _) => {
                line.first += 1;
                Ok(place.message)
            }
            (None, Some(failure)) => {
                failure.is_reported = true;
                Err(failure.error.clone())
            }
            (None, None) => Ok(None),
        })
    }

    pub(super) fn close(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::Closing;
        }
    }

    /// Closes, and drops every message, because nobody is left to take them.
    pub(super) fn abandon(&mut self) {
        self.close();
        self.lines.iter_mut().for_each(|line| line.places.clear());
    }

    /// What is due now. Effects must be carried out in this order.
    pub(super) fn next_effect(&mut self) -> Option<Effect<M>> {
        let turns = match self.last_served {
            Outgoing => [Incoming, Outgoing],
            Incoming => [Outgoing, Incoming],
        };
        self.next_closing_effect()
            .or_else(|| turns.into_iter().find_map(|turn| self.next_to_process(turn)))
    }

    /// Finds a message that is ready for its next stage. Later stages go first, so that the oldest
    /// message gets out soonest.
    fn next_to_process(&mut self, direction: Direction) -> Option<Effect<M>> {
        let (line, count) = (&mut self.lines[direction as usize], self.stages.len());
        (0..count).rev().find_map(|step| {
            let stage = if direction == Outgoing { step } else { count - 1 - step };
            let StageState { cursors, working, .. } = &mut self.stages[stage];
            let serial = cursors[direction as usize];
            let place = line.place(serial).filter(|place| place.stages_passed == step)?;
            let message = place.message.take()?;
            cursors[direction as usize] += 1;
            *working += 1;
            self.last_served = direction;
            Some(Effect::Process(WorkId { stage, direction, serial }, message))
        })
    }

    /// While the pipeline is closing: a stage that nothing more can reach, and at last `Drained`.
    fn next_closing_effect(&mut self) -> Option<Effect<M>> {
        if self.phase != Phase::Closing {
            return None;
        }
        let is_due = |stage: &StageState| {
            let has_seen_all = |(line, cursor): (&Line<M>, u64)| cursor >= line.end();
            !stage.is_closed
                && stage.working == 0
                && self.lines.iter().zip(stage.cursors).all(has_seen_all)
        };
        if let Some(stage) = self.stages.iter().position(is_due) {
            self.stages[stage].is_closed = true;
            return Some(Effect::Close(stage));
        }
        let is_drained = self.stages.iter().all(|stage| stage.is_closed)
            && self.lines.iter().all(Line::is_empty);
        is_drained.then(|| {
            self.phase = Phase::Drained;
            Effect::Drained
        })
    }
}

impl<M> Line<M> {
    fn place(&mut self, serial: u64) -> Option<&mut Place<M>> {
        self.places.get_mut(serial.checked_sub(self.first)? as usize)
    }

    /// The serial number after that of the last place.
    fn end(&self) -> u64 {
        self.first + self.places.len() as u64
    }

    fn is_empty(&self) -> bool {
        self.places.is_empty() && self.failure.as_ref().is_none_or(|failure| failure.is_reported)
    }
}
