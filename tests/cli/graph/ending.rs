//! However the command ends, its jobs end and their folders go.

use std::path::Path;

use nix::sys::signal::Signal;

use super::*;

/// Whether the process is there, and is not one that has ended and waits to be collected.
fn is_running(pid: &str) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", pid.trim()));
    status.is_ok_and(|it| !it.contains("(zombie)"))
}

#[test]
fn every_signal_ends_a_job_with_all_that_it_started() {
    let script = format!(
        r#"trap 'echo cleaned > "$RINGPORT_DIR/trapped"; exit 1' TERM
        pwd > "$RINGPORT_DIR/folder"
        setsid sleep 100 & echo $! > "$RINGPORT_DIR/child"
        {GATE}"#
    );
    for signal in [Signal::SIGTERM, Signal::SIGHUP, Signal::SIGKILL] {
        let home = project(&format!("[transformers.slow]\n{HOME}\nshell = '''{script}'''"));
        let mut running = home.start_graph("run", &["-q"]);
        let pids = [home.await_gate().to_string(), home.read("child").unwrap()];
        running.signal(signal);
        assert!(!running.end().status.success());
        let folder = home.read("folder").unwrap();
        eventually("the job to go", || {
            let is_left = Path::new(folder.trim()).exists() || pids.iter().any(|it| is_running(it));
            (!is_left).then_some(())
        });
        assert!(signal == Signal::SIGKILL || home.read("trapped").is_some(), "{signal}");
    }
}

#[test]
fn a_job_that_ignores_the_signal_is_killed() {
    let home = project(&format!("[transformers.t]\n{HOME}\nshell = '''trap '' TERM\n{GATE}'''"));
    let mut running = home.start_graph("run", &["-q"]);
    let script = home.await_gate().to_string();
    running.signal(Signal::SIGINT);
    running.end().fails(130, &["interrupted"]);
    assert!(!is_running(&script));
}
