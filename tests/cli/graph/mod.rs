//! `ringport graph`, on files.

mod choosing;
mod each;
mod ending;
mod file;
mod folders;
mod inspect;
mod large;
mod outputs;
mod run;
mod stamps;
mod values;
mod watch;

use std::fs;

use crate::harness::*;

const TOP: &str = r#"
[cells.words]
type = "text"
file = "words.txt"

[cells.n]
value = 3

[transformers.top]          # its result is the cell `top`
inputs = { words = "words", n = "n" }
shell = 'sort words | sed -n "1,${n}p" > RESULT'
type = "text"
"#;

/// Shell code that says it has begun, and then waits for the file `go`. It needs [`HOME`].
const GATE: &str = r#"echo $$ > "$RINGPORT_DIR/begun"
for _ in $(seq 6000); do [ -e "$RINGPORT_DIR/go" ] && break; sleep 0.01; done"#;
const HOME: &str = r#"inherit = ["RINGPORT_DIR"]"#;

/// A home with this `graph.toml`, and a `words.txt`.
fn project(graph: &str) -> Home {
    let home = Home::new();
    home.write("graph.toml", graph);
    home.write("words.txt", "pear\nfig\nplum\napple\n");
    home
}

impl Home {
    fn start_graph(&self, action: &str, options: &[&str]) -> Running {
        self.start(&[&["graph", action, "graph.toml"], options].concat())
    }

    fn graph(&self, action: &str, options: &[&str]) -> Ended {
        self.start_graph(action, options).end()
    }

    /// Runs the graph, checks how many jobs ran, and returns the value of `accessor`.
    #[track_caller]
    fn computes(&self, accessor: &str, options: &[&str], jobs: usize) -> String {
        let ended = self.graph("run", &[&["--print", accessor], options].concat());
        assert!(ended.status.success(), "{}", ended.stderr);
        let summary = ended.stderr.lines().last().unwrap();
        assert!(summary.starts_with(&format!("{jobs} job")), "{}", ended.stderr);
        String::from_utf8(ended.stdout).unwrap()
    }

    fn read(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.path().join(name)).ok()
    }

    #[track_caller]
    fn await_file(&self, name: &str, contents: &str) {
        eventually(contents, || self.read(name).filter(|found| found == contents));
    }

    /// The id of the script that is at the [`GATE`].
    fn await_gate(&self) -> u32 {
        eventually("the job", || self.read("begun")?.strip_suffix('\n')?.parse().ok())
    }

    /// As most editors do it.
    fn save(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        self.write("saving", contents);
        fs::rename(self.path().join("saving"), path).unwrap();
    }

    fn remove(&self, name: &str) {
        let path = self.path().join(name);
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
    }
}
