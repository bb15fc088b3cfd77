//! A folder under real processes: killed, out of space, and two at once.

use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use ringport::Result;
use ringport::graph::{Checksum, Graph, Plan, Transformer, Value};

use super::rig::{stored, until};

const FOLDER: &str = "RINGPORT_TEST_FOLDER";
const CELLS: u32 = 100;

fn bytes(n: u32) -> Value {
    n.to_le_bytes().repeat(50_000).into()
}

/// Computes and checks every cell, and returns how many jobs ran.
fn fill(folder: &Path) -> Result<u64> {
    let (graph, mut plan) = (Graph::builder().folder(folder).memory(0).open()?, Plan::new());
    let make = Transformer::named("bytes", "1", |pins| pins.get("n").map(bytes));
    for n in 0..CELLS {
        plan.add(&format!("c{n}"), make.clone().input("n", Value::from(n)))?;
    }
    graph.apply(plan)?;
    for n in 0..CELLS {
        assert!(graph.get(&format!("c{n}"))?.as_bytes() == bytes(n).as_bytes());
    }
    Ok(graph.stats().ran)
}

#[test]
#[ignore = "the other tests run it as their child"]
fn child() -> Result<()> {
    env::var_os(FOLDER).map_or(Ok(()), |folder| fill(folder.as_ref()).map(drop))
}

/// A process that fills `folder`, after the shell commands `setup`.
fn spawn(folder: &Path, setup: &str) -> Child {
    let mut command = Command::new("bash");
    command.arg("-c").arg(format!(r#"{setup} exec "$0" --ignored --exact graph::crashes::child"#));
    command.arg(env::current_exe().unwrap()).env(FOLDER, folder);
    command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

fn assert_succeeds(child: Child) {
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
}

fn assert_whole(folder: &Path) {
    for file in stored(folder, "buffers") {
        assert!(file.ends_with(Checksum::of(&fs::read(&file).unwrap()).to_string()), "{file:?}");
    }
}

#[test]
fn a_writer_that_is_killed_leaves_only_whole_files() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for progress in [1, 15, 30, 45, 60] {
        let mut child = spawn(folder, "");
        until(|| stored(folder, "buffers").len() >= progress);
        child.kill().unwrap();
        child.wait().unwrap();
        assert_whole(folder);
    }
    let recorded = stored(folder, "results").len() as u64;
    assert_eq!(recorded + fill(folder)?, u64::from(CELLS));
    Ok(())
}

#[test]
fn two_processes_fill_one_folder_at_once() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path().join("new");
    [spawn(&folder, ""), spawn(&folder, "")].into_iter().for_each(assert_succeeds);
    assert_whole(&folder);
    assert_eq!(fill(&folder)?, 0);
    Ok(())
}

/// A limit on the size of files fails a write half way, as a full disk does, and needs no root.
#[test]
fn with_no_room_on_disk_results_stay_in_memory_and_nothing_is_half_stored() -> Result<()> {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    assert_succeeds(spawn(folder, "trap '' XFSZ; ulimit -f 50;"));
    assert!(stored(folder, "buffers").is_empty() && stored(folder, "results").is_empty());
    assert_eq!(fs::read_dir(folder.join("incoming")).unwrap().count(), 0);
    assert_eq!(fill(folder)?, u64::from(CELLS));
    Ok(())
}
