//! Running `sss-ctl`, and reading what it printed.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;
use sss_tests::{Cluster, DIRECTORY, EVENTS, Process, command, eventually, program, tag};
use tempfile::{NamedTempFile, TempDir};

/// A run that may still be going, with its output in files.
pub struct Run {
    pub process: Process,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a finished run printed.
#[derive(Debug)]
pub struct Printed {
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let process = Process::spawn(
            command
                .stdout(stdout.reopen().unwrap())
                .stderr(stderr.reopen().unwrap()),
        );
        Self {
            process,
            stdout,
            stderr,
        }
    }

    pub fn printed(&self) -> Printed {
        let [stdout, stderr] = [&self.stdout, &self.stderr].map(|file| fs::read(file).unwrap());
        Printed {
            stdout: String::from_utf8_lossy(&stdout).into(),
            stderr: String::from_utf8_lossy(&stderr).into(),
        }
    }

    /// Waits until it has printed `text`, while it keeps running.
    #[track_caller]
    pub fn prints(&mut self, text: &str) {
        eventually(&format!("it prints {text:?}"), || {
            assert_eq!(
                self.process.status(),
                None,
                "it has ended: {:?}",
                self.printed()
            );
            self.printed().stdout.contains(text)
        });
    }

    /// Waits until it ends, which it must do with `status`.
    #[track_caller]
    pub fn exits(mut self, status: i32) -> Printed {
        let found = self.process.wait().code();
        let printed = self.printed();
        assert_eq!(found, Some(status), "{printed:?}");
        printed
    }
}

impl Printed {
    /// Checks that standard error holds each of `parts`.
    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        for part in parts {
            assert!(
                self.stderr.contains(part),
                "{:?} lacks {part:?}",
                self.stderr
            );
        }
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }

    /// The commands that it suggests, which are the indented lines after `heading`.
    #[track_caller]
    pub fn suggestions(&self, heading: &str) -> Vec<&str> {
        let (_, rest) = self.stdout.split_once(heading).unwrap();
        rest.lines()
            .skip_while(|line| !line.starts_with("  "))
            .map_while(|line| line.strip_prefix("  "))
            .collect()
    }
}

/// A place where `sss-ctl` can be run. A `line` holds arguments separated by spaces.
pub trait Terminal {
    fn bare_command(&self) -> Command;

    fn command(&self, line: &str) -> Command {
        let mut command = self.bare_command();
        command.args(line.split_whitespace()).stdin(Stdio::null());
        command
    }

    fn spawn(&self, line: &str) -> Run {
        Run::start(&mut self.command(line))
    }

    #[track_caller]
    fn exits(&self, status: i32, line: &str) -> Printed {
        self.spawn(line).exits(status)
    }

    #[track_caller]
    fn run(&self, line: &str) -> Printed {
        self.exits(0, line)
    }

    /// Runs `line` with more arguments, which may hold anything.
    #[track_caller]
    fn run_with(&self, line: &str, more: &[&str]) -> Printed {
        Run::start(self.command(line).args(more)).exits(0)
    }

    /// Starts `line` with `input` on its standard input.
    fn feed(&self, line: &str, input: impl AsRef<[u8]>) -> Run {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, input).unwrap();
        Run::start(self.command(line).stdin(File::open(&file).unwrap()))
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        self.run_with(line, &["-o", "json"]).json()
    }

    /// One text field of every row that `line` lists.
    #[track_caller]
    fn column(&self, line: &str, field: &str) -> Vec<String> {
        column(&self.json(line), field)
    }
}

impl Terminal for Cluster {
    fn bare_command(&self) -> Command {
        self.ctl()
    }
}

/// An empty home folder, which is also the working folder. Its name needs quoting in a shell.
pub struct Home(TempDir);

impl Home {
    pub fn new() -> Self {
        Self(
            tempfile::Builder::new()
                .prefix("sss user's home ")
                .tempdir()
                .unwrap(),
        )
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path().join(name)).unwrap()
    }

    #[track_caller]
    pub fn mode(&self, name: &str) -> u32 {
        self.path()
            .join(name)
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    }

    /// Runs `script` in a new shell, in another folder.
    pub fn shell(&self, script: &str) -> Run {
        Run::start(
            command("sh", self.path())
                .args(["-ec", script])
                .current_dir("/"),
        )
    }
}

impl Terminal for Home {
    fn bare_command(&self) -> Command {
        command(program("sss-ctl"), self.path())
    }
}

#[track_caller]
pub fn column(rows: &Value, field: &str) -> Vec<String> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[field].as_str().unwrap().into())
        .collect()
}

/// The text of a configuration with these components, addresses and wires.
pub fn configuration(locations: &[(&str, SocketAddr, &str)]) -> String {
    let location = |(component, address, wire): &(&str, SocketAddr, &str)| {
        let host = address.ip().to_string();
        let port = address.port().to_string();
        tag(
            "location",
            &[
                ("component", component),
                ("host", &host),
                ("port", &port),
                ("protocol", wire),
            ],
            "",
        )
    };
    tag(
        "locations",
        &[],
        &locations.iter().map(location).collect::<String>(),
    )
}

/// A cluster with only its event manager running, so that the directory adds no events of its own.
pub fn event_manager(options: &[&str]) -> Cluster {
    let cluster = Cluster::builder().options(options).configure();
    cluster.start_daemon(EVENTS, &[]);
    cluster
}

/// A cluster with only its directory running.
pub fn directory() -> Cluster {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    cluster
}

/// The cursor at the end of the log.
pub fn present(cluster: &Cluster) -> String {
    cluster
        .ok(EVENTS, "<get-event since='now'><event/></get-event>")
        .attributes["cursor"]
        .clone()
}
