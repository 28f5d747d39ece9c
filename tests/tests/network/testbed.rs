//! A head node and a compute node on one cable, with the files that `sss-ctl init` writes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use sss_tests::{Process, command, eventually, output, program};
use tempfile::{NamedTempFile, TempDir};

use crate::machine::Machine;

pub const HEAD: &str = "192.0.2.1";
pub const NODE: &str = "192.0.2.11";

pub struct Testbed {
    pub head: Machine,
    pub node: Machine,
    folder: TempDir,
}

/// A program that runs until this is dropped. If the test fails, its output is printed.
pub struct Running {
    pub process: Process,
    log: NamedTempFile,
}

impl Testbed {
    /// `sss.conf` calls the head node `head1`, and both machines know each other's names.
    pub fn new() -> Self {
        Self::with(&["--host", "head1"])
    }

    pub fn with(init_options: &[&str]) -> Self {
        let testbed = Self {
            head: Machine::new("head1"),
            node: Machine::new("node001"),
            folder: tempfile::tempdir().unwrap(),
        };
        testbed.head.cable("cluster", &testbed.node);
        for (machine, address) in [(&testbed.head, HEAD), (&testbed.node, NODE)] {
            machine.add_address(address, "cluster");
            machine.set_hosts(&["192.0.2.1 head1", "192.0.2.11 node001"]);
        }
        output(
            command(program("sss-ctl"), testbed.folder.path())
                .args(["init", "."])
                .args(init_options),
        );
        testbed
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn edit_configuration(&self, from: &str, to: &str) {
        let text = fs::read_to_string(self.path("sss.conf")).unwrap();
        assert!(text.contains(from), "{text}");
        fs::write(self.path("sss.conf"), text.replace(from, to)).unwrap();
    }

    /// `line` has the program's name and its arguments, with spaces between them.
    pub fn command(&self, machine: &Machine, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let name = words.next().unwrap();
        let mut command = machine.command(program(name));
        command.args(words).stdin(Stdio::null());
        command.env("SSS_CONF", self.path("sss.conf"));
        command.env("SSS_STATE_DIR", self.path(name));
        command
    }

    pub fn spawn(&self, machine: &Machine, line: &str) -> Running {
        Running::start(&mut self.command(machine, line))
    }

    pub fn run(&self, machine: &Machine, line: &str) -> String {
        output(&mut self.command(machine, line))
    }

    pub fn succeeds(&self, machine: &Machine, line: &str) -> bool {
        self.command(machine, line)
            .output()
            .unwrap()
            .status
            .success()
    }

    pub fn start_directory(&self) -> Running {
        let mut directory = self.spawn(&self.head, "sss-service-directory");
        directory.says("is listening on");
        directory
    }

    /// Where `component` is registered, as `machine` sees it.
    pub fn hosts_of(&self, machine: &Machine, component: &str) -> Vec<String> {
        let line = format!("sss-ctl -o json --timeout 2 get-locations {component}");
        let printed = self.command(machine, &line).output().unwrap().stdout;
        let rows: Vec<Value> = serde_json::from_slice(&printed).unwrap_or_default();
        rows.iter()
            .map(|row| row["host"].as_str().unwrap().into())
            .collect()
    }

    /// Waits until `caller` gets an answer from the component `resident`, under this `config`.
    #[track_caller]
    pub fn reaches_resident_with(&self, caller: &Machine, config: &Path) {
        fs::write(self.path("request"), "<hello/>").unwrap();
        let line = format!(
            "sss-ctl --timeout 2 send resident {}",
            self.path("request").display()
        );
        eventually("the component answers", || {
            let answer = self
                .command(caller, &line)
                .env("SSS_CONF", config)
                .output()
                .unwrap();
            answer.stdout.starts_with(b"<here/>")
        });
    }

    #[track_caller]
    pub fn reaches_resident(&self, caller: &Machine) {
        self.reaches_resident_with(caller, &self.path("sss.conf"));
    }

    /// Gives the head node a second interface, with a public address and the default route.
    pub fn add_outside(&self) -> Machine {
        let router = Machine::new("router");
        self.head.cable("outside", &router);
        self.head.add_address("203.0.113.5", "outside");
        self.head.shell("ip route add default via 203.0.113.1");
        router
    }
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = || log.as_file().try_clone().unwrap();
        let process = Process::spawn(command.stdout(file()).stderr(file()));
        Self { process, log }
    }

    pub fn said(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Waits until it has printed `text`, which it must do before it ends.
    #[track_caller]
    pub fn says(&mut self, text: &str) {
        eventually(&format!("it says {text:?}"), || {
            let has_ended = self.process.status().is_some();
            let has_said = self.said().contains(text);
            assert!(has_said || !has_ended, "it has ended without {text:?}");
            has_said
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- a program said:\n{}", self.said());
        }
    }
}
