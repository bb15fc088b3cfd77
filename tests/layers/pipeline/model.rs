//! Random schedules, against a model that is built another way: it has a queue in each stage, and
//! moves messages and errors from one to the next.

use std::collections::VecDeque;

use fastrand::Rng;
use ringport::pipeline::Direction;

use super::by_hand::{ByHand, DIRECTIONS, Plan, Step, name, normalize, number};

#[derive(Clone, Debug, PartialEq)]
enum Item {
    AtWork(String),
    Finished(String),
    Error(String),
}

pub(super) struct Model {
    plan: Plan,
    /// For each direction, a queue for each stage in the order of passing, and one for the output.
    queues: [Vec<VecDeque<Item>>; 2],
    held: Vec<(char, Direction, u32)>,
    has_stopped: [bool; 2],
    is_closing: bool,
    open_stages: Vec<usize>,
    is_drained: bool,
    events: Vec<String>,
}

impl Model {
    fn new(plan: &Plan) -> Self {
        let count = plan.is_instant.len();
        Self {
            plan: plan.clone(),
            queues: [(); 2].map(|()| vec![VecDeque::new(); count + 1]),
            held: Vec::new(),
            has_stopped: [false; 2],
            is_closing: false,
            open_stages: (0..count).collect(),
            is_drained: false,
            events: Vec::new(),
        }
    }

    /// From a stage to its position on the way, and back.
    fn turn(&self, direction: Direction, index: usize) -> usize {
        let last = self.plan.is_instant.len() - 1;
        if direction == Direction::Outgoing { index } else { last - index }
    }

    fn play(&mut self, step: Step) -> Vec<String> {
        match step {
            Step::Send(direction, number) => self.send(direction, number),
            Step::Finish(stage, direction, number) => self.settle(stage, direction, number, true),
            Step::Fail(stage, direction, number) => self.settle(stage, direction, number, false),
            Step::Receive(direction) => drop(self.receive(direction)),
            Step::Close => self.is_closing = true,
        }
        for direction in DIRECTIONS {
            for position in 0..self.plan.is_instant.len() {
                while let Some(item) = self.take_finished(direction, position) {
                    self.enter(direction, position + 1, item);
                }
            }
            while self.plan.is_eager && self.receive(direction) {}
        }
        if self.is_closing {
            self.wind_down();
        }
        std::mem::take(&mut self.events)
    }

    fn send(&mut self, direction: Direction, number: u32) {
        if self.is_closing || self.has_stopped[direction as usize] {
            self.events.push(format!("refused {number}: STREAM_CLOSED"));
        } else if self.queues[direction as usize].iter().flatten().count() == self.plan.capacity {
            self.events.push(format!("refused {number}: WOULD_BLOCK"));
        } else {
            self.enter(direction, 0, Item::Finished(number.to_string()));
        }
    }

    fn take_finished(&mut self, direction: Direction, position: usize) -> Option<Item> {
        let queue = &mut self.queues[direction as usize][position];
        if matches!(queue.front()?, Item::AtWork(_)) { None } else { queue.pop_front() }
    }

    fn enter(&mut self, direction: Direction, position: usize, mut item: Item) {
        if let (Item::Finished(message), true) = (&item, position < self.plan.is_instant.len()) {
            let stage = self.turn(direction, position);
            self.events.push(format!("{} {direction}: {message}", name(stage)));
            item = if self.plan.is_instant[stage] {
                Item::Finished(format!("{message}{}", name(stage)))
            } else {
                self.held.push((name(stage), direction, number(message)));
                Item::AtWork(message.clone())
            };
        }
        self.queues[direction as usize][position].push_back(item);
    }

    fn settle(&mut self, stage: char, direction: Direction, which: u32, is_good: bool) {
        self.held.retain(|&held| held != (stage, direction, which));
        let position = self.turn(direction, stage as usize - 'A' as usize);
        let (upstream, rest) = self.queues[direction as usize].split_at_mut(position);
        let queue = &mut rest[0];
        let found = queue.iter().enumerate().find_map(|(index, item)| match item {
            Item::AtWork(message) if number(message) == which => Some((index, message.clone())),
            _ => None,
        });
        let Some((index, message)) = found else { return };
        if is_good {
            queue[index] = Item::Finished(format!("{message}{stage}"));
        } else {
            let error = format!("stage `{stage}` failed on an {direction} message: {which}");
            queue[index] = Item::Error(error);
            queue.truncate(index + 1);
            upstream.iter_mut().for_each(VecDeque::clear);
            self.has_stopped[direction as usize] = true;
        }
    }

    fn receive(&mut self, direction: Direction) -> bool {
        match self.take_finished(direction, self.plan.is_instant.len()) {
            Some(Item::Finished(text) | Item::Error(text)) => {
                self.events.push(format!("{direction}: {text}"));
                true
            }
            _ => false,
        }
    }

    fn wind_down(&mut self) {
        let is_needed = |&stage: &usize| {
            self.held.iter().any(|held| held.0 == name(stage))
                || DIRECTIONS.into_iter().any(|direction| {
                    let upstream = &self.queues[direction as usize][..self.turn(direction, stage)];
                    upstream.iter().flatten().any(|item| !matches!(item, Item::Error(_)))
                })
        };
        let (open, closed): (Vec<_>, Vec<_>) =
            self.open_stages.iter().copied().partition(is_needed);
        self.open_stages = open;
        self.events.extend(closed.into_iter().map(|stage| format!("{} closed", name(stage))));
        let is_empty = self.queues.iter().flatten().all(VecDeque::is_empty);
        if self.open_stages.is_empty() && is_empty && !self.is_drained {
            self.is_drained = true;
            self.events.push("drained".into());
        }
    }
}

/// Random steps until all has drained, each with the events that the model expects of it.
pub(super) fn schedule(rng: &mut Rng, plan: &Plan, errors: bool) -> Vec<(Step, Vec<String>)> {
    let (mut model, mut steps) = (Model::new(plan), Vec::new());
    let close_at = rng.usize(..60);
    while !model.is_drained {
        let (direction, held) = (DIRECTIONS[rng.usize(..2)], rng.choice(&model.held).copied());
        let step = match (rng.u8(..100), held) {
            _ if steps.len() == close_at => Step::Close,
            (..4, Some((stage, direction, number))) if errors => {
                Step::Fail(stage, direction, number)
            }
            (..55, Some((stage, direction, number))) => Step::Finish(stage, direction, number),
            (55..70, _) if !plan.is_eager => Step::Receive(direction),
            _ => Step::Send(direction, steps.len() as u32),
        };
        steps.push((step, model.play(step)));
    }
    steps
}

pub(super) fn random_stages(rng: &mut Rng) -> Vec<bool> {
    (0..rng.usize(1..=5)).map(|_| rng.u8(..4) == 0).collect()
}

#[test]
fn random_schedules_go_as_the_model_says() {
    let mut errors = 0;
    for seed in 0..3000 {
        let rng = &mut Rng::with_seed(seed);
        let plan = Plan {
            is_instant: random_stages(rng),
            capacity: rng.usize(1..12),
            is_eager: rng.bool(),
        };
        let mut pipeline = ByHand::new(&plan);
        for (step, events) in schedule(rng, &plan, true) {
            errors += events.iter().filter(|event| event.contains("failed")).count();
            assert_eq!(normalize(pipeline.play(step)), normalize(events), "seed {seed}, {step:?}");
        }
    }
    assert!(errors > 1000, "only {errors} errors came out");
}
