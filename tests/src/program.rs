//! The real programs, and processes that end with their test.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::LazyLock;

use rustix::process::{Pid, Signal, kill_process};

use crate::eventually;

/// The folder of this checkout's programs. Cargo builds only a package's own programs for its
/// tests, so the first use builds the others.
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(folder) = std::env::var_os("SSS_TEST_PROGRAMS") {
        return std::path::absolute(folder).unwrap();
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args([
        "build",
        "--bins",
        "--message-format=json-render-diagnostics",
    ]);
    cargo.args(["--workspace", "--examples", "--lib"]);
    cargo.args(cfg!(feature = "etcd").then_some("--features=etcd"));
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    let output = without_cargo_variables(&mut cargo).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let mut messages = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .flatten();
    let built = messages.find(|message| {
        message["target"]["name"] == "sss-ctl" && message["executable"].is_string()
    });
    let built = built.expect("cargo names what it built");
    let ctl = Path::new(built["executable"].as_str().unwrap());
    ctl.parent().unwrap().to_owned()
});

/// The programs of the released commit. Building them needs the git history.
static RELEASED_FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    output(without_cargo_variables(&mut Command::new(
        root.join("tests/released/build.sh"),
    )));
    root.join("target/released/target/debug")
});

/// Build scripts watch these variables, and would run again with the values that cargo set for this
/// test.
fn without_cargo_variables(command: &mut Command) -> &mut Command {
    let set_by_cargo = |name: &str| {
        ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]
            .iter()
            .any(|start| name.starts_with(start))
    };
    for (name, _) in std::env::vars_os().filter(|(name, _)| set_by_cargo(&name.to_string_lossy())) {
        command.env_remove(name);
    }
    command
}

/// Which build of the programs to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Build {
    /// The code in this checkout.
    Current,
    /// The commit in `tests/released/commit`.
    Released,
}

impl Build {
    /// The path of one of its programs.
    pub fn program(self, name: &str) -> PathBuf {
        match self {
            Self::Current => program(name),
            Self::Released => RELEASED_FOLDER.join(name),
        }
    }
}

/// The path of a program, or of `examples/NAME`: freshly built, or from the folder in
/// `SSS_TEST_PROGRAMS`.
pub fn program(name: &str) -> PathBuf {
    FOLDER.join(name)
}

/// A command that runs in `home`, has it as its home folder, and has none of this user's settings.
pub fn command(program: impl AsRef<OsStr>, home: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .current_dir(home)
        .env_clear()
        .env("HOME", home)
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// What a command prints, which must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{printed}");
    printed
}

/// One figure of a process's memory in KiB. `label` starts a line of its status, such as `VmRSS:`.
pub fn memory_kib(pid: u32, label: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let (_, rest) = status.split_once(label).unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// A child process that is killed when this is dropped.
#[derive(Debug)]
pub struct Process(pub Child);

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        Self(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")),
        )
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Its status, if it has ended.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.status().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
