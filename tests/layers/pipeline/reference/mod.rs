//! The same schedules through the npm package websocket-extensions, whose design this is.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use serde_json::{Value, json};

use super::by_hand::{ByHand, Plan, Step, normalize};
use super::model::{random_stages, schedule};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/layers/pipeline/reference");

fn describe(plan: &Plan, steps: &[Step]) -> Value {
    let steps = steps.iter().map(|step| match *step {
        Step::Send(direction, number) => json!(["send", direction.to_string(), number]),
        Step::Finish(stage, direction, number) => {
            json!(["finish", direction.to_string(), number, stage])
        }
        Step::Close => json!(["close"]),
        other => unreachable!("{other:?}"),
    });
    json!({ "isInstant": plan.is_instant, "steps": steps.collect::<Vec<_>>() })
}

/// For each schedule, the events of each step.
fn play_in_node(schedules: Value) -> Vec<Vec<Vec<String>>> {
    let input = tempfile::NamedTempFile::new().unwrap();
    fs::write(&input, schedules.to_string()).unwrap();
    let mut node = Command::new("node");
    node.arg("play.js").current_dir(FOLDER).stdin(File::open(&input).unwrap());
    let output = node.output().expect("cannot run node");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn websocket_extensions_gives_the_same_outputs_and_close_points() {
    if !Path::new(FOLDER).join("node_modules").exists() {
        let cure = format!("run `npm ci` in {FOLDER}, as scripts/test does");
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{cure}");
        return eprintln!("SKIPPED: {cure}");
    }
    let make = |seed| {
        let rng = &mut Rng::with_seed(seed);
        let plan = Plan { is_instant: random_stages(rng), capacity: usize::MAX, is_eager: true };
        let steps = schedule(rng, &plan, false).into_iter().map(|(step, _)| step).collect();
        (plan, steps)
    };
    let schedules: Vec<(Plan, Vec<Step>)> = (0..1000).map(make).collect();
    let played =
        play_in_node(schedules.iter().map(|(plan, steps)| describe(plan, steps)).collect());
    assert_eq!(played.len(), schedules.len());

    for (seed, ((plan, steps), theirs)) in schedules.into_iter().zip(played).enumerate() {
        let mut pipeline = ByHand::new(&plan);
        let mut ours: Vec<_> =
            steps.into_iter().map(|step| normalize(pipeline.play(step))).collect();
        // It passes over a message that comes after the close in silence.
        ours.iter_mut().for_each(|events| events.retain(|event| !event.starts_with("refused")));
        assert_eq!(ours, theirs.into_iter().map(normalize).collect::<Vec<_>>(), "seed {seed}");
    }
}
