//! Both daemons, as real processes on fresh state.
//!
//! A [`Cluster`] owns a temporary folder, a loopback address and the daemons' processes. No two
//! clusters share any of these, so tests run side by side. Dropping it kills the daemons, and
//! fails the test if one of them has panicked. Nearly every test starts here.

mod builder;
mod configuration;

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use parking_lot::Mutex;
use sss_wire::{Client, Config};
use tempfile::TempDir;

pub use self::builder::ClusterBuilder;
use crate::{
    Build, DAEMONS, EVENTS, Element, Etcd, Link, Munged, Process, Signal, command, eventually,
    memory_kib,
};

/// The built-in wires that need no other program. A cluster can have `munge` too.
///
/// Some tests rely on the order, so a new wire goes last.
pub const WIRES: [&str; 6] = ["challenge", "basic", "memfrob", "http", "sssrmap", "ssl"];
/// A daemon has a port for each of [`WIRES`], one for `munge`, and its admin port.
const PORTS_PER_DAEMON: u16 = WIRES.len() as u16 + 2;

/// A configuration, and the daemons that run on it. If the test fails, their logs are printed.
#[derive(Debug)]
pub struct Cluster {
    /// The processes under each daemon's name: the daemon, and then its hidden leader if it has
    /// one.
    daemons: Mutex<HashMap<String, Vec<Process>>>,
    /// The build that daemons are started from.
    build: Mutex<Build>,
    folder: TempDir,
    first_address: SocketAddr,
    wires: Vec<&'static str>,
    options: Vec<String>,
    /// The words before a daemon's command, which put it on its host.
    wrapper: Vec<String>,
    /// Where the daemons can reach the test.
    pub(crate) client_host: IpAddr,
    /// With `SSS_TEST_ON_ETCD`, each daemon is a follower, and has a leader that no client knows.
    etcd: Option<Etcd>,
    munged: Option<Munged>,
}

impl Cluster {
    /// Both daemons on `challenge`, with default options.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Starts to describe another kind of cluster.
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder::new()
    }

    /// The folder that holds everything. A daemon's state is in the folder with its name.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The path of `sss.conf`.
    pub fn config_path(&self) -> PathBuf {
        self.folder().join("sss.conf")
    }

    /// The loaded configuration.
    pub fn config(&self) -> Config {
        Config::load(self.config_path()).unwrap()
    }

    /// A new client of this cluster.
    pub fn client(&self) -> Client {
        Client::new(self.config())
    }

    /// Where a daemon listens on a wire, or with `"admin"` its admin port.
    pub fn address(&self, daemon: &str, wire: &str) -> SocketAddr {
        let offset = WIRES
            .iter()
            .chain(&["admin", "munge"])
            .position(|name| *name == wire)
            .unwrap() as u16;
        let first_port = self.first_address.port() + u16::from(daemon == EVENTS) * PORTS_PER_DAEMON;
        SocketAddr::new(self.first_address.ip(), first_port + offset)
    }

    /// `sss-ctl` on this cluster.
    pub fn ctl(&self) -> Command {
        self.ctl_of(Build::Current)
    }

    /// Has daemons start from `build` from now on.
    pub fn use_build(&self, build: Build) {
        *self.build.lock() = build;
    }

    /// The `sss-ctl` of `build` on this cluster.
    pub fn ctl_of(&self, build: Build) -> Command {
        let mut ctl = command(build.program("sss-ctl"), self.folder());
        ctl.env("SSS_CONF", self.config_path());
        ctl
    }

    /// The command that runs a daemon. Its settings are in variables, so options can override them.
    pub fn daemon_command(&self, daemon: &str) -> Command {
        self.wrapped_command(daemon, &[])
    }

    /// The command that runs a daemon through `wrapper`, which must end by executing its arguments.
    pub fn wrapped_command(&self, daemon: &str, wrapper: &[&str]) -> Command {
        let words: Vec<PathBuf> = self
            .wrapper
            .iter()
            .map(PathBuf::from)
            .chain(wrapper.iter().map(PathBuf::from))
            .chain([self.build.lock().program(&format!("sss-{daemon}"))])
            .collect();
        let mut command = command(&words[0], self.folder());
        command.args(&words[1..]);
        command
            .env("SSS_CONF", self.config_path())
            .env("SSS_STATE_DIR", self.folder().join(daemon));
        command.env("SSS_ADMIN", self.address(daemon, "admin").to_string());
        if self
            .wires
            .iter()
            .any(|wire| !["challenge", "ssl", "munge"].contains(wire))
        {
            command.env("SSS_ALLOW_UNAUTHENTICATED", "write");
        }
        command.envs(self.etcd.iter().map(|etcd| ("SSS_ETCD", etcd.urls(0))));
        command.args(&self.options);
        command
    }

    /// Starts a daemon with more options, and waits until it listens.
    pub fn start_daemon(&self, daemon: &str, options: &[&str]) {
        self.start_command(daemon, self.daemon_command(daemon).args(options));
    }

    /// Starts both daemons, and waits until they listen.
    pub fn start_daemons(&self) {
        for daemon in DAEMONS {
            self.start_daemon(daemon, &[]);
        }
    }

    /// Starts `command` as a daemon, and waits until it listens.
    pub fn start_command(&self, daemon: &str, command: &mut Command) {
        let leader = self.etcd.as_ref().map(|_| self.start_hidden_leader(daemon));
        let mut process = self.spawn(daemon, command);
        eventually("the daemon listens", || {
            assert_eq!(process.status(), None, "{daemon} has ended");
            self.wires
                .iter()
                .all(|wire| TcpStream::connect(self.address(daemon, wire)).is_ok())
        });
        self.daemons
            .lock()
            .insert(daemon.into(), [process].into_iter().chain(leader).collect());
    }

    fn start_hidden_leader(&self, daemon: &str) -> Process {
        let host = self.client_host;
        let leaderships = || self.log(daemon).matches(" leads\n").count();
        let mut command = self.daemon_command(daemon);
        let before = leaderships();
        let leader = self.spawn(
            daemon,
            command
                .env_remove("SSS_ADMIN")
                .env("SSS_LISTEN", format!("challenge://{host}:0")),
        );
        eventually("the hidden replica leads", || leaderships() > before);
        leader
    }

    fn spawn(&self, daemon: &str, command: &mut Command) -> Process {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.folder().join(format!("{daemon}.log")))
            .unwrap();
        Process::spawn(
            command
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(log),
        )
    }

    /// Runs a daemon that must refuse to start, and returns what it said.
    #[track_caller]
    pub fn failed_start(&self, daemon: &str, options: &[&str]) -> String {
        let mut process = Process::spawn(
            self.daemon_command(daemon)
                .args(options)
                .stderr(Stdio::piped()),
        );
        assert_eq!(process.wait().code(), Some(1));
        std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap()
    }

    /// On etcd, waits until both journals have the current format. Before that, the daemons refuse
    /// what only that format can store.
    pub(crate) fn wait_for_current_format(&self) {
        if self.etcd.is_some() {
            for daemon in DAEMONS {
                eventually("the format rises", || self.has_raised_the_format(daemon));
            }
        }
    }

    /// Whether a daemon has raised its journal in etcd to the current format.
    pub fn has_raised_the_format(&self, daemon: &str) -> bool {
        self.log(daemon).contains("the journal has its format now")
    }

    /// Kills a daemon with SIGKILL.
    pub fn kill(&self, daemon: &str) {
        let processes = self.daemons.lock().remove(daemon).expect("it is running");
        drop(processes);
    }

    /// Stops a daemon with SIGTERM.
    pub fn terminate(&self, daemon: &str) -> ExitStatus {
        let processes = self.daemons.lock().remove(daemon).expect("it is running");
        let stop = |mut process: Process| {
            process.signal(Signal::TERM);
            process.wait()
        };
        processes.into_iter().map(stop).collect::<Vec<_>>()[0]
    }

    /// Kills a daemon and starts it again.
    pub fn restart(&self, daemon: &str) {
        self.kill(daemon);
        self.start_daemon(daemon, &[]);
    }

    /// Sends a daemon a signal.
    pub fn signal(&self, daemon: &str, signal: Signal) {
        for process in &self.daemons.lock()[daemon] {
            process.signal(signal);
        }
    }

    /// A daemon's process id.
    pub fn pid(&self, daemon: &str) -> u32 {
        self.daemons.lock()[daemon][0].0.id()
    }

    /// The most memory that a daemon has had.
    pub fn peak_mib(&self, daemon: &str) -> usize {
        memory_kib(self.pid(daemon), "VmHWM:") / 1024
    }

    /// The status and the body of a page on a daemon's admin port.
    pub fn admin(&self, daemon: &str, path: &str) -> (u16, String) {
        crate::http(self.address(daemon, "admin"), &format!("GET {path}"), "")
    }

    /// The value of one series in a daemon's metrics.
    #[track_caller]
    pub fn metric(&self, daemon: &str, series: &str) -> f64 {
        value_of_series(&self.admin(daemon, "/metrics").1, series)
    }

    /// All that a daemon has logged.
    pub fn log(&self, daemon: &str) -> String {
        fs::read_to_string(self.folder().join(format!("{daemon}.log"))).unwrap_or_default()
    }

    /// A new raw connection, on the first wire.
    #[track_caller]
    pub fn link(&self, daemon: &str) -> Link {
        let link = Link::connect(self.address(daemon, self.wires[0])).unwrap();
        if self.wires[0] == "challenge" {
            link.authenticate().unwrap()
        } else {
            link
        }
    }

    /// The reply to a request that must succeed.
    #[track_caller]
    pub fn ok(&self, daemon: &str, request: impl AsRef<[u8]>) -> Element {
        let reply = self.link(daemon).ask(request);
        assert_ne!(reply.name, "error", "{:?}", reply.attributes);
        reply
    }

    /// Checks that a request gets an error of this type, whose message holds `naming`.
    #[track_caller]
    pub fn refused(&self, daemon: &str, request: impl AsRef<[u8]>, kind: &str, naming: &str) {
        let reply = self.link(daemon).ask(request);
        assert_eq!(
            (reply.name.as_str(), reply.get("type")),
            ("error", Some(kind)),
            "{:?}",
            reply.attributes
        );
        assert!(
            reply.attributes["msg"].contains(naming),
            "{:?} does not name {naming:?}",
            reply.attributes["msg"]
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for daemon in DAEMONS {
            let log = self.log(daemon);
            if std::thread::panicking() {
                eprintln!(
                    "--- the log of {daemon} ends:\n{}",
                    &log[log.floor_char_boundary(log.len().saturating_sub(4000))..]
                );
            } else {
                assert!(!log.contains("panicked at"), "{daemon} panicked:\n{log}");
            }
        }
    }
}

#[track_caller]
pub(crate) fn value_of_series(text: &str, series: &str) -> f64 {
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value
        .unwrap_or_else(|| panic!("there is no {series} in {text}"))
        .parse()
        .unwrap()
}
