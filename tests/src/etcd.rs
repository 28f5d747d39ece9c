//! Three real etcd members.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use parking_lot::Mutex;
use tempfile::TempDir;

use crate::{Process, Signal, command, eventually, http, output};

/// The members' ports start here, below those of any cluster.
const FIRST_PORT: u16 = 12_379;

/// What a member uses each of its three ports for.
#[derive(Clone, Copy, PartialEq)]
enum Port {
    Client = 0,
    Peer = 1,
    Metrics = 2,
}

/// Where one member runs.
#[derive(Debug)]
pub(crate) struct MemberHost {
    pub(crate) address: IpAddr,
    /// The words before the member's command, which put it on this host.
    pub(crate) wrapper: Vec<String>,
}

/// An etcd cluster on fresh state.
#[derive(Debug)]
pub struct Etcd {
    members: [Mutex<Option<Process>>; 3],
    hosts: [MemberHost; 3],
    /// A folder with `ca.pem`, `host.pem` and `host.key`, if clients need a certificate.
    certificates: Option<PathBuf>,
    folder: TempDir,
}

impl Etcd {
    /// Starts all three on one loopback address.
    pub fn start(host: IpAddr, certificates: Option<&Path>, options: &[&str]) -> Self {
        let hosts = std::array::from_fn(|_| MemberHost {
            address: host,
            wrapper: Vec::new(),
        });
        Self::start_on(hosts, certificates, options)
    }

    pub(crate) fn start_on(
        hosts: [MemberHost; 3],
        certificates: Option<&Path>,
        options: &[&str],
    ) -> Self {
        let folder = tempfile::Builder::new()
            .prefix("sss-etcd-")
            .tempdir()
            .unwrap();
        let etcd = Self {
            members: Default::default(),
            hosts,
            certificates: certificates.map(Into::into),
            folder,
        };
        etcd.start_all(options);
        etcd
    }

    fn start_all(&self, options: &[&str]) {
        for member in 0..3 {
            self.start_member(member, options);
        }
        eventually("etcd has a leader", || {
            (0..3).all(|member| self.metric(member, "etcd_server_has_leader") == Some(1.0))
        });
    }

    /// Saves a snapshot as `file`.
    pub fn back_up(&self, file: &Path) {
        let mut ctl = Command::new("etcdctl");
        output(
            ctl.args([
                "--endpoints",
                &self.url(0, Port::Client),
                "snapshot",
                "save",
            ])
            .arg(file),
        );
    }

    /// Replaces all members with ones that start from the snapshot in `file`.
    pub fn restore(&self, file: &Path) {
        for member in 0..3 {
            self.kill(member);
            std::fs::remove_dir_all(self.folder.path().join(format!("m{member}.etcd"))).unwrap();
            let mut ctl = command("etcdctl", self.folder.path());
            output(ctl.args(["snapshot", "restore"]).arg(file).args([
                format!("--name=m{member}"),
                format!("--initial-cluster={}", self.peers()),
                format!(
                    "--initial-advertise-peer-urls={}",
                    self.url(member, Port::Peer)
                ),
            ]));
        }
        self.start_all(&[]);
    }

    /// The value for `--etcd`, starting with this member.
    pub fn urls(&self, first: usize) -> String {
        [0, 1, 2]
            .map(|step| self.url((first + step) % 3, Port::Client))
            .join(",")
    }

    /// Where a member listens for clients.
    pub fn address(&self, member: usize) -> SocketAddr {
        (self.hosts[member].address, port(member, Port::Client)).into()
    }

    /// Starts a member, and does not wait for it.
    pub fn start_member(&self, member: usize, options: &[&str]) {
        let mut etcd = command("env", self.folder.path());
        etcd.args(&self.hosts[member].wrapper)
            .arg("etcd")
            .args(options);

        etcd.args([
            format!("--name=m{member}"),
            format!("--initial-cluster={}", self.peers()),
            "--pre-vote".into(),
        ]);
        let urls = [
            ("listen-client", Port::Client),
            ("advertise-client", Port::Client),
            ("listen-peer", Port::Peer),
            ("initial-advertise-peer", Port::Peer),
            ("listen-metrics", Port::Metrics),
        ];
        etcd.args(
            urls.map(|(name, purpose)| format!("--{name}-urls={}", self.url(member, purpose))),
        );
        if let Some(folder) = self.certificates.as_deref().map(Path::display) {
            let files = [
                ("trusted-ca", "ca.pem"),
                ("cert", "host.pem"),
                ("key", "host.key"),
            ];
            etcd.arg("--client-cert-auth")
                .args(files.map(|(name, file)| format!("--{name}-file={folder}/{file}")));
        }
        let log = File::create(self.folder.path().join(format!("m{member}.log"))).unwrap();
        *self.members[member].lock() = Some(Process::spawn(etcd.stderr(log)));
    }

    /// Kills a member with SIGKILL.
    pub fn kill(&self, member: usize) {
        let process = self.members[member].lock().take().expect("it is running");
        drop(process);
    }

    /// Sends a member a signal.
    pub fn signal(&self, member: usize, signal: Signal) {
        self.members[member]
            .lock()
            .as_ref()
            .expect("it is running")
            .signal(signal);
    }

    /// The member that leads etcd. All must be running.
    pub fn leader(&self) -> usize {
        let mut leader = None;
        eventually("etcd has a leader", || {
            leader =
                (0..3).find(|member| self.metric(*member, "etcd_server_is_leader") == Some(1.0));
            leader.is_some()
        });
        leader.unwrap()
    }

    /// One series of a member's metrics, if it answers.
    pub fn metric(&self, member: usize, series: &str) -> Option<f64> {
        let (_, text) = http(
            (self.hosts[member].address, port(member, Port::Metrics)).into(),
            "GET /metrics",
            "",
        );
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    /// What `etcdctl` prints.
    #[track_caller]
    pub fn ctl(&self, arguments: &[&str]) -> String {
        let mut ctl = Command::new("etcdctl");
        output(
            ctl.args([
                "--command-timeout=40s",
                "--dial-timeout=40s",
                "--endpoints",
                &self.urls(0),
            ])
            .args(arguments),
        )
    }

    fn peers(&self) -> String {
        [0, 1, 2]
            .map(|peer| format!("m{peer}={}", self.url(peer, Port::Peer)))
            .join(",")
    }

    fn url(&self, member: usize, purpose: Port) -> String {
        let scheme = if purpose == Port::Client && self.certificates.is_some() {
            "https"
        } else {
            "http"
        };
        format!(
            "{scheme}://{}:{}",
            self.hosts[member].address,
            port(member, purpose)
        )
    }
}

fn port(member: usize, purpose: Port) -> u16 {
    FIRST_PORT + 3 * member as u16 + purpose as u16
}
