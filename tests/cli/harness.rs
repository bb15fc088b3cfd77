//! Running the binary in a folder of its own. Every wait has a deadline.

use std::ffi::OsStr;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use ringport::{Client, SessionInfo, Token};
use tempfile::TempDir;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_ringport");
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const BOTH_LINKS: &str = "db,tcp://127.0.0.1:0";
pub(crate) const TOKEN: &str = "ordinary";
pub(crate) const ADMIN_TOKEN: &str = "special";
/// A body for `sleep` or `count` that outlasts any test.
pub(crate) const FOR_EVER: &str = "999999999999999";

/// Waits for `probe` to give something.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// The working, runtime and temporary folder of the commands that it runs.
pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn address_of(&self, name: &str) -> String {
        self.path().join(name).display().to_string()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path().join(name), contents).unwrap();
    }

    pub(crate) fn is_empty(&self) -> bool {
        fs::read_dir(self.path()).unwrap().next().is_none()
    }

    pub(crate) fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.path()).env("RINGPORT_DIR", self.path());
        command.env("TMPDIR", self.path()).env(Token::VARIABLE, TOKEN).stdin(Stdio::null());
        command
    }

    pub(crate) fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = self.program(BINARY);
        command.args(arguments);
        command
    }

    pub(crate) fn start(&self, arguments: &[&str]) -> Running {
        Running::start(&mut self.command(arguments))
    }

    pub(crate) fn run(&self, arguments: &[&str]) -> Ended {
        self.start(arguments).end()
    }
}

/// A process whose output goes to files. Dropping it kills it.
pub(crate) struct Running {
    pub(crate) child: Child,
    streams: [tempfile::NamedTempFile; 2],
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::start_with(command, None)
    }

    pub(crate) fn start_with(command: &mut Command, stdout: Option<Stdio>) -> Self {
        let streams = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let [out, err] = streams.each_ref().map(|file| Stdio::from(file.reopen().unwrap()));
        Self { child: command.stdout(stdout.unwrap_or(out)).stderr(err).spawn().unwrap(), streams }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    /// The rest of the first whole line of stdout that starts with `prefix`.
    #[track_caller]
    pub(crate) fn await_line(&mut self, prefix: &str) -> String {
        eventually(prefix, || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let text = fs::read_to_string(&self.streams[0]).unwrap();
            let mut lines = text.split_inclusive('\n');
            let found = lines.find_map(|line| line.strip_prefix(prefix)?.strip_suffix('\n'));
            assert!(found.is_some() || !has_ended, "it ended first: {}", self.stderr());
            found.map(String::from)
        })
    }

    /// The first whole line of stderr that has `phrase`.
    #[track_caller]
    pub(crate) fn await_log(&self, phrase: &str) -> String {
        eventually(phrase, || {
            let log = self.stderr();
            let mut lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
            lines.find(|line| line.contains(phrase)).map(String::from)
        })
    }

    pub(crate) fn stderr(&self) -> String {
        fs::read_to_string(&self.streams[1]).unwrap()
    }

    #[track_caller]
    pub(crate) fn end(&mut self) -> Ended {
        let status = eventually("the process to end", || self.child.try_wait().unwrap());
        Ended { status, stdout: fs::read(&self.streams[0]).unwrap(), stderr: self.stderr() }
    }

    /// The first `len` bytes of a piped stdout, which is then closed.
    pub(crate) fn head(&mut self, len: usize) -> Vec<u8> {
        let (mut pipe, mut bytes) = (self.child.stdout.take().unwrap(), vec![0; len]);
        let reader = thread::spawn(move || pipe.read_exact(&mut bytes).map(|()| bytes));
        eventually("output", || reader.is_finished().then_some(()));
        reader.join().unwrap().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A stdin that holds `bytes`.
pub(crate) fn input(bytes: &[u8]) -> fs::File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
    file
}

pub(crate) struct Ended {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Ended {
    /// Checks for success and a silent stderr, and returns stdout.
    #[track_caller]
    pub(crate) fn bytes(self) -> Vec<u8> {
        assert_eq!((self.status.code(), &*self.stderr), (Some(0), ""));
        self.stdout
    }

    #[track_caller]
    pub(crate) fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(self) -> serde_json::Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    /// Checks for this exit code and one clean line on stderr that has each of `phrases`.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, phrases: &[&str]) {
        assert_eq!(self.status.code(), Some(code), "{}", self.stderr);
        let line = self.stderr.strip_suffix('\n').unwrap();
        assert!(line.starts_with("ringport: ") && !line.contains(char::is_control), "{line:?}");
        assert_has(line, phrases);
    }
}

#[track_caller]
pub(crate) fn assert_has(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no `{phrase}` in: {text}");
    }
}

/// A `ringport serve` on both links, with an admin token in the file `admin`.
pub(crate) struct Served {
    pub(crate) server: Running,
    pub(crate) home: Home,
    /// The entries for shared memory and for TCP.
    pub(crate) entries: [String; 2],
}

impl Served {
    pub(crate) fn new(options: &[&str]) -> Self {
        Self::in_home(Home::new(), options)
    }

    pub(crate) fn in_home(home: Home, options: &[&str]) -> Self {
        home.write("admin", ADMIN_TOKEN);
        let arguments = [&["serve", BOTH_LINKS, "--admin-token-file", "admin"], options].concat();
        let mut server = home.start(&arguments);
        let tcp = server.await_line("listening on db,");
        Self { server, entries: [home.address_of("db"), tcp], home }
    }

    pub(crate) fn client(&self, entry: &str, label: &str) -> Client {
        Client::builder().label(label).token(Token::new(TOKEN).unwrap()).connect(entry).unwrap()
    }

    /// Waits until `client`'s session, or with `None` any session, is in `state`.
    #[track_caller]
    pub(crate) fn await_state(&self, client: Option<&Client>, state: &str) -> SessionInfo {
        let admin = self.client(&self.entries[0], "observer");
        eventually(state, || {
            admin.sessions().unwrap().into_iter().find(|session| {
                session.state == state && client.is_none_or(|c| c.session_id() == session.id)
            })
        })
    }
}

/// Runs `test` with a new server for each link, and that link's entry.
pub(crate) fn on_both_links(options: &[&str], test: impl Fn(&mut Served, &str)) {
    for link in 0..2 {
        let mut served = Served::new(options);
        let entry = served.entries[link].clone();
        println!("on {entry}");
        test(&mut served, &entry);
    }
}
