//! A RabbitMQ node with its own folder, cookie, port mapper and ports, all on loopback.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, process};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::support::*;

pub(super) const PASSWORD: &str = "s3cret-of-the-tests";
/// Debian's scripts, without the wrappers that switch to the system's user and folders.
const PROGRAMS: &str = "/usr/lib/rabbitmq/bin";
/// Runs the node until the process `$1` has gone, however that ends.
const GUARD: &str = r#"
    epmd & mapper=$!
    RABBITMQ_ALLOW_INPUT=1 "$0/rabbitmq-server" -noinput & node=$!
    tail --pid="$1" --sleep-interval=0.1 --follow /dev/null
    kill -KILL $node $mapper; wait; rm -rf "$HOME"
"#;

pub(super) struct Node {
    folder: PathBuf,
    /// For amqp, amqps, Erlang's distribution and its port mapper.
    ports: [u16; 4],
    guard: Option<Child>,
}

impl Node {
    /// The node of this whole run of tests, which the first to need it starts.
    pub(super) fn shared() -> Self {
        let run = parent_id();
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("rabbitmq-{run}"));
        Self::at(folder, run, None)
    }

    /// A node for this test alone.
    pub(super) fn private() -> Self {
        Self::at(folder().join("rabbitmq"), process::id(), None)
    }

    /// A second node in the cluster of this private one.
    pub(super) fn add_peer(&self) -> Self {
        Self::at(folder().join("rabbitmq-peer"), process::id(), Some(self))
    }

    pub(super) fn url(&self) -> String {
        format!("amqp://tester:{PASSWORD}@127.0.0.1:{}", self.ports[0])
    }

    pub(super) fn tls_url(&self) -> String {
        format!("amqps://tester@127.0.0.1:{}", self.ports[1])
    }

    pub(super) fn authority(&self) -> String {
        self.folder.join("ca.pem").display().to_string()
    }

    /// The lines of a listing, such as `list_queues`, that have `word` in them.
    pub(super) fn list(&self, arguments: &[&str], word: &str) -> Vec<String> {
        let mut command = self.command(&format!("{PROGRAMS}/rabbitmqctl"));
        let output = command.args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let lines = str::from_utf8(&output.stdout).unwrap().lines();
        lines.filter(|line| line.contains(word)).map(Into::into).collect()
    }

    pub(super) fn kill(&mut self) {
        let mut guard = self.guard.take().unwrap();
        killpg(Pid::from_raw(guard.id() as i32), Signal::SIGKILL).unwrap();
        guard.wait().unwrap();
        await_that(|| !self.is_listening());
    }

    pub(super) fn start_again(&mut self) {
        self.start(process::id());
    }

    fn at(folder: PathBuf, owner: u32, joins: Option<&Self>) -> Self {
        DirBuilder::new().recursive(true).mode(0o700).create(&folder).unwrap();
        let turn = File::open(&folder).unwrap();
        turn.lock().unwrap();
        let record = folder.join("ports");
        if let Ok(ports) = fs::read(&record) {
            return Self { folder, ports: serde_json::from_slice(&ports).unwrap(), guard: None };
        }
        let mut node = Self { folder, ports: free_ports(), guard: None };
        if let Some(first) = joins {
            node.ports[3] = first.ports[3];
            fs::copy(first.folder.join(".erlang.cookie"), node.folder.join(".erlang.cookie"))
                .unwrap();
        }
        fs::write(record, serde_json::to_vec(&node.ports).unwrap()).unwrap();
        node.configure(joins);
        node.start(owner);
        node
    }

    fn name(&self) -> String {
        format!("ringport-{}@localhost", self.ports[2])
    }

    fn configure(&self, joins: Option<&Self>) {
        let (authority, key) = (authority(), KeyPair::generate().unwrap());
        let params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        let (folder, [plain, tls, ..]) = (self.folder.display(), self.ports);
        let cluster = joins.map_or(String::new(), |first| {
            format!(
                "cluster_formation.peer_discovery_backend = classic_config\n\
                 cluster_formation.classic_config.nodes.1 = {}\n",
                first.name()
            )
        });
        let settings = format!(
            "listeners.tcp.1 = 127.0.0.1:{plain}\n\
             listeners.ssl.1 = 127.0.0.1:{tls}\n\
             ssl_options.certfile = {folder}/node.pem\n\
             ssl_options.keyfile = {folder}/node.key\n\
             ssl_options.verify = verify_none\n\
             default_user = tester\n\
             default_pass = {PASSWORD}\n\
             max_message_size = 16777216\n{cluster}"
        );
        for (file, text) in [
            ("ca.pem", authority.pem()),
            ("node.pem", params.signed_by(&key, &authority).unwrap().pem()),
            ("node.key", key.serialize_pem()),
            ("rabbitmq.conf", settings),
        ] {
            fs::write(self.folder.join(file), text).unwrap();
        }
    }

    fn start(&mut self, owner: u32) {
        let log = self.folder.join("output");
        let (mut command, output) = (self.command("sh"), File::create(&log).unwrap());
        command.args(["-c", GUARD, PROGRAMS, &owner.to_string()]).process_group(0);
        command.stdout(output.try_clone().unwrap()).stderr(output);
        self.guard = Some(command.spawn().unwrap());
        await_that(|| {
            let output = fs::read_to_string(&log).unwrap();
            assert!(!output.contains("BOOT FAILED"), "{output}");
            self.is_listening()
        });
    }

    fn is_listening(&self) -> bool {
        self.ports[..2].iter().all(|&port| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("LANG", "C.UTF-8")
            .stdin(Stdio::null());
        command.current_dir(&self.folder).env("HOME", &self.folder);
        for (variable, file) in [
            ("RABBITMQ_CONF_ENV_FILE", "rabbitmq-env.conf"),
            ("RABBITMQ_CONFIG_FILE", "rabbitmq.conf"),
            ("RABBITMQ_CONFIG_FILES", "conf.d"),
            ("RABBITMQ_ADVANCED_CONFIG_FILE", "advanced.config"),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", "plugins"),
            ("RABBITMQ_LOG_BASE", "log"),
            ("RABBITMQ_MNESIA_BASE", "mnesia"),
        ] {
            command.env(variable, self.folder.join(file));
        }
        command.envs([
            ("RABBITMQ_NODENAME", &*self.name()),
            ("RABBITMQ_DIST_PORT", &self.ports[2].to_string()),
            ("RABBITMQ_SCHEDULER_BIND_TYPE", "u"),
            ("RABBITMQ_CTL_DIST_PORT_MIN", "0"),
            ("RABBITMQ_CTL_DIST_PORT_MAX", "0"),
            ("ERL_EPMD_ADDRESS", "127.0.0.1"),
            ("ERL_EPMD_PORT", &self.ports[3].to_string()),
            (
                "ERL_FLAGS",
                "-start_epmd false +sbwt none -kernel inet_dist_use_interface {127,0,0,1}",
            ),
        ]);
        command
    }
}

pub(super) fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, "test authority");
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// They are below those that the system hands out, so no other test gets one before the node does.
fn free_ports() -> [u16; 4] {
    let bind = |_| TcpListener::bind((Ipv4Addr::LOCALHOST, fastrand::u16(16_000..32_000))).ok();
    let listeners = [(); 4].map(|()| (0..1000).find_map(bind).unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().port())
}

/// Whether `test` can run. It is asked outside the test's own process, whose output is hidden.
pub(crate) fn is_installed(test: &str) -> bool {
    if Path::new(PROGRAMS).exists() {
        return true;
    }
    let need = "it needs Debian's rabbitmq-server, which scripts/install-tools installs";
    assert!(env::var("CI").as_deref() != Ok("true"), "CI may not skip this test: {need}");
    // Not `eprintln!`, which is hidden when a test passes.
    io::stderr().write_all(format!("SKIPPED {test}: {need}\n").as_bytes()).unwrap();
    false
}
