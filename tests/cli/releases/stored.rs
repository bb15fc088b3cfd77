//! A project as a release left it: graph file, config file, results, journal and output.

use super::*;

const RUN: [&str; 5] = ["graph", "run", "graph.toml", "--state", "state"];
const NOTE: &str = "set by a client";

pub(super) fn record(release: &Path) {
    let folder = release.join("project");
    let home = Home::new();
    let command = |arguments: &[&str]| Running::start(home.command(arguments).current_dir(&folder));
    // A state folder that the command makes is kept out of git.
    fs::create_dir(folder.join("state")).unwrap();
    let report = command(&[&RUN[..], &["--print", "report"]].concat()).end().stdout;
    fs::write(release.join("report.txt"), report).unwrap();

    let mut server = command(&["serve", "db", "--config", "ringport.toml"]);
    server.await_line("listening on");
    home.run(&["graph", "set", "db", "note", NOTE]).text();
}

#[test]
fn stored_results_and_failures_are_used_and_only_a_wrong_one_runs_again() {
    for release in releases() {
        let ended = project(&release).run(&[&RUN[..], &["--print", "report"]].concat());
        let mut report = fs::read_to_string(release.join("report.txt")).unwrap();
        let mut summary = "0 jobs ran, 9 cached";
        if release.ends_with("0.1.0") {
            // That release gave the job `report` its keys sorted.
            let list = r#""list":{"words":"apple\nfig\npear\n"}"#;
            let moved = report.replace(&format!("{list},"), "");
            report = moved.replace(r#""Fruit""#, &format!(r#""Fruit",{list}"#));
            summary = "1 job ran, 5 cached";
        }
        assert_has(&ended.stderr, &[summary, "out of fruit"]);
        assert!(!ended.stderr.contains("WARN"), "{}", ended.stderr);
        assert_eq!(ended.stdout, report.as_bytes());
    }
}

#[test]
fn an_output_is_still_known_as_ringports_own() {
    for release in releases() {
        let home = project(&release);
        home.run(&[&RUN[..], &["--set", "n=1"]].concat());
        assert_eq!(fs::read_to_string(home.path().join("top.txt")).unwrap(), "apple\n");
    }
}

#[test]
fn what_a_client_set_comes_back_from_the_journal() {
    for release in releases() {
        assert_eq!(serve(&release).home.run(&["graph", "get", "db", "note"]).text(), NOTE);
    }
}
