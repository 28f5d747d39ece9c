//! The bindings, installed and built as their users would, outside the checkout.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use sss_tests::{Cluster, Process, WIRES, command, eventually, output, program};

pub const SSSLIB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../ssslib");
pub const STRICT: [&str; 5] = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"];

/// A cluster, with the C library installed in its folder.
pub struct Testbed {
    pub cluster: Cluster,
}

impl Testbed {
    pub fn new() -> Self {
        Self::on(&WIRES)
    }

    pub fn on(wires: &[&'static str]) -> Self {
        let cluster = Cluster::builder()
            .wires(wires)
            .options(&["--cache-events", "100"])
            .start();
        output(
            Command::new(format!("{SSSLIB}/install.sh"))
                .arg(cluster.folder())
                .env("SSS_PROGRAMS", program("")),
        );
        Self { cluster }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.cluster.folder().join(name)
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = command(program.as_ref(), self.cluster.folder());
        command
            .env("SSS_CONF", self.cluster.config_path())
            .env("LANG", "C.UTF-8");
        command
            .env("LD_LIBRARY_PATH", self.path("lib"))
            .env("PKG_CONFIG_PATH", self.path("lib/pkgconfig"));
        command
    }

    /// Compiles a file of ssslib/, and returns the program's path.
    pub fn compile(&self, compiler: &str, source: &str, flags: &[&str]) -> String {
        let built = self.path(&source.replace(['/', '.'], "-"));
        output(
            self.command(compiler)
                .args(STRICT)
                .arg(format!("{SSSLIB}/{source}"))
                .args(flags)
                .arg("-o")
                .arg(&built),
        );
        built.display().to_string()
    }

    /// Builds the wheel, installs it in a new virtual environment, and returns the path of that
    /// Python.
    pub fn python(&self) -> String {
        output(
            Command::new("python3")
                .args(["-m", "venv"])
                .arg(self.path("venv")),
        );
        let pip = || Command::new(self.path("venv/bin/pip"));
        let mut build = pip();
        build
            .args([
                "wheel",
                "--quiet",
                &format!("{SSSLIB}/python"),
                "--wheel-dir",
            ])
            .arg(self.path("wheels"));
        // maturin moves the library about after Cargo has let go of the target folder, so builds
        // take turns.
        let turn = File::create(program("../python.lock")).unwrap();
        turn.lock().unwrap();
        output(
            build
                .env("MATURIN_PEP517_ARGS", "--profile dev")
                .env("CARGO_TARGET_DIR", program("../python")),
        );
        drop(turn);
        let wheel = fs::read_dir(self.path("wheels"))
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        assert!(wheel.to_str().unwrap().contains("-cp39-abi3-"), "{wheel:?}");
        output(pip().args(["install", "--quiet", "--no-index"]).arg(wheel));
        self.path("venv/bin/python").display().to_string()
    }

    /// Starts an example as the component `greeter`, and waits until it is registered.
    pub fn serve(&self, example: &[String], wire: &str) -> Process {
        let errors = File::create(self.path("greeter.log")).unwrap();
        let mut server = Process::spawn(
            self.command(&example[0])
                .args(&example[1..])
                .args(["serve", wire])
                .stdin(Stdio::null())
                .stdout(File::create(self.path("greeter.out")).unwrap())
                .stderr(errors),
        );
        eventually("it has registered", || {
            assert_eq!(server.status(), None, "{}", self.errors());
            self.cluster.find("greeter", &[]).children.len() == 1
        });
        server
    }

    /// Checks that a server which was told to stop does so cleanly.
    #[track_caller]
    pub fn await_stop(&self, mut server: Process) {
        assert!(server.wait().success(), "{}", self.errors());
        assert_eq!(self.cluster.find("greeter", &[]).children, []);
    }

    #[track_caller]
    pub fn ask(&self, example: &[String], request: &str) -> String {
        output(
            self.command(&example[0])
                .args(&example[1..])
                .args(["ask", request]),
        )
    }

    pub fn errors(&self) -> String {
        fs::read_to_string(self.path("greeter.log")).unwrap()
    }
}
