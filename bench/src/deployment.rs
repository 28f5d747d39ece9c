//! The processes of one system, on fresh state in a scratch folder.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use sss_wire::{Config, EVENT_MANAGER, SERVICE_DIRECTORY};
use tempfile::TempDir;

pub(crate) const SECRET: &str = "a secret for the benchmark";

/// The two jobs. A peer does both in one process.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Directory,
    Events,
}

pub(crate) struct Deployment {
    /// Servers that have no [`Role`], such as a gateway.
    companions: Vec<Server>,
    servers: Vec<Server>,
    folder: TempDir,
}

struct Server {
    command: Command,
    process: Child,
    port: u16,
}

/// Whether etcd can be run, and support for it built.
pub(crate) fn has_etcd() -> bool {
    ["etcd", "protoc"]
        .iter()
        .all(|program| version_of(program, "--version").is_some())
}

/// One line of the `status` in a process's folder under `/proc`.
pub(crate) fn status_kib(process: &Path, label: &str) -> Result<f64> {
    let status = fs::read_to_string(process.join("status"))?;
    Ok(status
        .split_once(label)
        .and_then(|(_, rest)| rest.split_whitespace().next())
        .context("no such status line")?
        .parse()?)
}

pub(crate) fn build_daemons() -> Result<()> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."));
    cargo.args([
        "build",
        "--release",
        "--bin",
        "sss-service-directory",
        "--bin",
        "sss-event-manager",
        "--bin",
        "sss-ctl",
        "--bin",
        "sss-gateway",
    ]);
    cargo.args(has_etcd().then_some("--features=etcd"));
    // Build scripts watch these, and would run again with the values that cargo set for this
    // program.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"]
            .iter()
            .any(|start| name.to_string_lossy().starts_with(start))
        {
            cargo.env_remove(name);
        }
    }
    ensure!(cargo.status()?.success(), "cannot build the daemons");
    Ok(())
}

impl Deployment {
    /// Starts a peer on a configuration file, which `configuration` makes from a port and a folder.
    pub(crate) fn peer(
        mut command: Command,
        configuration: impl FnOnce(u16, &Path) -> String,
    ) -> Result<Self> {
        let mut deployment = Self::empty()?;
        let [port] = free_ports()?;
        command.arg(deployment.write("peer.conf", &configuration(port, deployment.folder.path()))?);
        deployment.servers.push(Server::start(command, port)?);
        Ok(deployment)
    }

    /// Starts both daemons on one wire.
    pub(crate) fn sss(wire: &str, synced: bool) -> Result<Self> {
        Self::sss_with(wire, synced, &[])
    }

    /// Starts both daemons on one wire, with `options` for the event manager.
    pub(crate) fn sss_with(wire: &str, synced: bool, options: &[&str]) -> Result<Self> {
        let mut deployment = Self::empty()?;
        let daemons: Vec<_> = [SERVICE_DIRECTORY, EVENT_MANAGER]
            .into_iter()
            .zip(free_ports::<2>()?)
            .collect();
        deployment.configure(&daemons, wire)?;
        for (name, port) in daemons {
            let own = options.iter().copied().filter(|_| name == EVENT_MANAGER);
            let durability = (!synced).then_some("--durability=memory");
            deployment.start_daemon(name, port, wire, own.chain(durability).map(String::from))?;
        }
        Ok(deployment)
    }

    /// Starts a directory on `ssl`, or on `munge` with the munged at `socket`.
    pub(crate) fn secured_directory(wire: &str, socket: &Path) -> Result<Self> {
        let mut deployment = Self::empty()?;
        let [port] = free_ports()?;
        let mut init = deployment.ctl()?;
        init.args(["init", "--tls"])
            .arg(deployment.folder().join("keys"));
        ensure!(init.output()?.status.success(), "cannot make certificates");
        let socket = socket.display();
        let uid = rustix::process::geteuid().as_raw();
        let configuration = format!(
            r#"<locations>
                 <location component="{SERVICE_DIRECTORY}" host="127.0.0.1" port="{port}" protocol="{wire}"/>
                 <wire protocol="ssl" ca-file="keys/ca.pem" cert-file="keys/host.pem" key-file="keys/host.key"/>
                 <wire protocol="munge" socket="{socket}" daemon-user="{uid}"/>
               </locations>"#
        );
        deployment.write("sss.conf", &configuration)?;
        deployment.start_daemon(SERVICE_DIRECTORY, port, wire, None)?;
        Ok(deployment)
    }

    pub(crate) fn signal(&self, role: Role, signal: Signal) -> Result<()> {
        let process = &self.servers[self.index_of(role)].process;
        Ok(kill_process(Pid::from_child(process), signal)?)
    }

    /// Starts a directory, three etcd members, and three replicas of the event manager. None has
    /// [`Role::Events`] yet.
    pub(crate) fn replicas() -> Result<Self> {
        let mut deployment = Self::empty()?;
        let ports = free_ports::<10>()?;
        let daemons: Vec<_> = [
            SERVICE_DIRECTORY,
            EVENT_MANAGER,
            EVENT_MANAGER,
            EVENT_MANAGER,
        ]
        .into_iter()
        .zip(ports)
        .collect();
        deployment.configure(&daemons, "challenge")?;
        deployment.start_daemon(SERVICE_DIRECTORY, ports[0], "challenge", None)?;
        let client_url = [4, 5, 6].map(|at| url(ports[at]));
        let peer_url = [7, 8, 9].map(|at| url(ports[at]));
        let members = [0, 1, 2]
            .map(|member| format!("m{member}={}", peer_url[member]))
            .join(",");
        for member in 0..3 {
            let mut etcd = Command::new("etcd");
            etcd.current_dir(deployment.folder.path())
                .stderr(Stdio::null());
            etcd.args([
                format!("--name=m{member}"),
                format!("--initial-cluster={members}"),
            ]);
            etcd.args(
                ["listen", "advertise"]
                    .map(|verb| format!("--{verb}-client-urls={}", client_url[member])),
            );
            etcd.args(
                ["listen", "initial-advertise"]
                    .map(|verb| format!("--{verb}-peer-urls={}", peer_url[member])),
            );
            deployment
                .servers
                .push(Server::start(etcd, ports[4 + member])?);
        }
        for &(name, port) in &daemons[1..] {
            deployment.start_daemon(
                name,
                port,
                "challenge",
                Some(format!("--etcd={}", client_url.join(","))),
            )?;
        }
        Ok(deployment)
    }

    /// Gives [`Role::Events`] to the replica on this port.
    pub(crate) fn choose_replica(&mut self, port: u16) {
        self.servers[1..].sort_by_key(|server| server.port == port);
    }

    /// Starts another server beside these on a free port, which `command` gets, and returns that.
    pub(crate) fn start_companion(&mut self, command: impl FnOnce(u16) -> Command) -> Result<u16> {
        let [port] = free_ports()?;
        self.companions.push(Server::start(command(port), port)?);
        Ok(port)
    }

    /// Kills a server with SIGKILL.
    pub(crate) fn kill(&mut self, role: Role) -> Result<()> {
        let index = self.index_of(role);
        self.servers[index].process.kill()?;
        self.servers[index].process.wait()?;
        Ok(())
    }

    fn configure(&self, daemons: &[(&str, u16)], wire: &str) -> Result<()> {
        let location = |(name, port): &(&str, u16)| {
            format!(
                r#"<location component="{name}" host="127.0.0.1" port="{port}" protocol="{wire}"/>"#
            )
        };
        self.write(
            "sss.conf",
            &format!(
                "<locations>{}</locations>",
                daemons.iter().map(location).collect::<String>()
            ),
        )?;
        self.write("sss.key", SECRET)?;
        Ok(())
    }

    fn start_daemon(
        &mut self,
        name: &str,
        port: u16,
        wire: &str,
        options: impl IntoIterator<Item = String>,
    ) -> Result<()> {
        let mut command =
            Command::new(std::env::current_exe()?.with_file_name(format!("sss-{name}")));
        let folder = self.folder.path();
        command
            .env_clear()
            .env("SSS_LOG", "error")
            .env("SSS_CONF", folder.join("sss.conf"))
            .env("SSS_STATE_DIR", folder.join(name));
        command
            .arg(format!("--listen={wire}://127.0.0.1:{port}"))
            .args(options);
        command.args((wire == "basic").then_some("--allow-unauthenticated=write"));
        self.servers.push(Server::start(command, port)?);
        Ok(())
    }

    pub(crate) fn config(&self) -> Result<Config> {
        Ok(Config::load(self.config_path())?)
    }

    pub(crate) fn config_path(&self) -> PathBuf {
        self.folder.path().join("sss.conf")
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// An `sss-ctl` that talks to these daemons.
    pub(crate) fn ctl(&self) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("sss-ctl"));
        command.env("SSS_CONF", self.config_path());
        Ok(command)
    }

    pub(crate) fn port(&self, role: Role) -> u16 {
        self.servers[self.index_of(role)].port
    }

    /// Kills a server, and returns the seconds until the next one listens.
    pub(crate) fn restart(&mut self, role: Role) -> Result<f64> {
        self.kill(role)?;
        let index = self.index_of(role);
        let server = &mut self.servers[index];
        let started = Instant::now();
        server.process = server.command.spawn()?;
        server.wait_until_listening()?;
        Ok(started.elapsed().as_secs_f64())
    }

    /// The time that its live threads have spent on a processor.
    pub(crate) fn cpu_seconds(&self, role: Role) -> Result<f64> {
        let mut nanoseconds = 0.0;
        for thread in fs::read_dir(self.proc_folder(role).join("task"))? {
            let line = fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
            nanoseconds += line
                .split(' ')
                .next()
                .and_then(|time| time.parse().ok())
                .unwrap_or(0.0);
        }
        ensure!(
            nanoseconds > 0.0,
            "this kernel keeps no scheduler statistics"
        );
        Ok(nanoseconds / 1e9)
    }

    pub(crate) fn resident_kib(&self, role: Role) -> Result<f64> {
        status_kib(&self.proc_folder(role), "VmRSS:")
    }

    pub(crate) fn peak_kib(&self, role: Role) -> Result<f64> {
        status_kib(&self.proc_folder(role), "VmHWM:")
    }

    fn proc_folder(&self, role: Role) -> PathBuf {
        format!("/proc/{}", self.servers[self.index_of(role)].process.id()).into()
    }

    fn index_of(&self, role: Role) -> usize {
        if role == Role::Directory {
            0
        } else {
            self.servers.len() - 1
        }
    }

    /// Makes the scratch folder beside the program. The usual temporary folder may be in memory,
    /// where a sync costs nothing.
    fn empty() -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("bench-")
            .tempdir_in(std::env::current_exe()?.with_file_name(""))?;
        Ok(Self {
            companions: Vec::new(),
            servers: Vec::new(),
            folder,
        })
    }

    fn write(&self, name: &str, text: &str) -> Result<PathBuf> {
        let path = self.folder.path().join(name);
        File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&path)?
            .write_all(text.as_bytes())?;
        Ok(path)
    }
}

impl Server {
    fn start(mut command: Command, port: u16) -> Result<Self> {
        let process = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        let mut server = Self {
            command,
            process,
            port,
        };
        server.wait_until_listening()?;
        Ok(server)
    }

    fn wait_until_listening(&mut self) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(30);
        while TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).is_err() {
            ensure!(
                self.process.try_wait()?.is_none() && Instant::now() < deadline,
                "{:?} does not listen",
                self.command
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

pub(crate) fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let held = (0..N)
        .map(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        .collect::<Result<Vec<_>, _>>()?;
    let ports = held
        .iter()
        .map(|listener| Ok(listener.local_addr()?.port()))
        .collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| ports[index]))
}

/// The first word with a dot in what a program says of itself.
pub(crate) fn version_of(program: &str, flag: &str) -> Option<String> {
    let output = Command::new(program)
        .arg(flag)
        .stdin(Stdio::null())
        .output()
        .ok()?;
    let said = String::from_utf8_lossy(&output.stdout);
    Some(
        said.split_whitespace()
            .find(|word| word.contains('.'))?
            .trim_start_matches(['v', '='])
            .into(),
    )
}
