//! The tutorial's commands give the output that it shows.
//!
//! The page's first `sh` block runs in a terminal of its own, and all the others share a second
//! shell. A block that is followed by a `text` block only reads, so it is repeated until it prints
//! that text.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, kill_process_group};
use sss_tests::*;

const TUTORIAL: &str = include_str!("../../../docs/tutorial.md");

#[test]
fn the_tutorial_works_as_written() {
    // With this configuration, `up` takes free ports instead of the usual ones.
    let cluster = Cluster::builder().configure();
    let steps = steps();
    let (start_daemons, steps) = steps.split_first().unwrap();

    let mut first = Terminal::open(&cluster, "first");
    first.type_in(start_daemons.commands);
    eventually("the daemons are running", || {
        first.screen().contains("Both daemons are running")
    });

    let mut second = Terminal::open(&cluster, "second");
    for step in steps {
        match step.output {
            Some(shown) => eventually_equal(|| rows(&second.run(step.commands)), rows(shown)),
            None => {
                second.run(step.commands);
            }
        }
    }
    // The last step has stopped all that the others started.
    second.run("wait\n");
    assert_eq!(cluster.find("agent-node1", &[]).children, []);
}

/// A block of commands, and the output that the page shows for it.
struct Step {
    commands: &'static str,
    output: Option<&'static str>,
}

fn steps() -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in TUTORIAL.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push(Step {
                commands,
                output: None,
            }),
            ("text", output) => steps.last_mut().unwrap().output = Some(output),
            (language, _) => panic!("a block of {language:?} would go untested"),
        }
    }
    steps
}

/// The words of each line, without what differs between runs: addresses, ports and the rows' order.
fn rows(output: &str) -> Vec<Vec<String>> {
    let is_address_or_port =
        |word: &str| word.starts_with("127.") || word.parse::<u16>().is_ok_and(|port| port > 1023);
    let words = |line: &str| {
        line.split_whitespace()
            .map(|word| {
                if is_address_or_port(word) {
                    "…"
                } else {
                    word
                }
            })
            .map(String::from)
            .collect()
    };
    let mut rows: Vec<Vec<String>> = output.lines().map(words).collect();
    rows.sort();
    rows
}

/// A shell in an empty folder, which exits if a command fails. Dropping it kills its jobs too.
struct Terminal {
    shell: Process,
    screen: PathBuf,
}

impl Terminal {
    const PROMPT: &str = "[ready]\n";

    fn open(cluster: &Cluster, name: &str) -> Self {
        let folder = cluster.folder().join(name);
        fs::create_dir(&folder).unwrap();
        let screen = folder.with_extension("screen");
        let file = File::create(&screen).unwrap();
        let path = std::env::var("PATH").unwrap();
        let shell = Process::spawn(
            command("sh", cluster.folder())
                .arg("-e")
                .current_dir(folder)
                .env("PATH", format!("{}:{path}", program("").display()))
                .env("SSS_CONF", cluster.config_path())
                .process_group(0)
                .stdin(Stdio::piped())
                .stdout(file.try_clone().unwrap())
                .stderr(file),
        );
        Self { shell, screen }
    }

    fn type_in(&mut self, text: &str) {
        let keyboard = self.shell.0.stdin.as_mut().unwrap();
        keyboard.write_all(text.as_bytes()).unwrap();
    }

    /// All that has been printed so far. The shell must still be running.
    fn screen(&mut self) -> String {
        let status = self.shell.status();
        let screen = fs::read_to_string(&self.screen).unwrap();
        assert_eq!(status, None, "a command has failed:\n{screen}");
        screen
    }

    /// Runs `commands` to their end, and returns what was printed meanwhile.
    fn run(&mut self, commands: &str) -> String {
        let start = self.screen().len();
        self.type_in(&format!("{commands}printf '{}'\n", Self::PROMPT));
        eventually(&format!("this ends: {commands}"), || {
            self.screen()[start..].contains(Self::PROMPT)
        });
        self.screen()[start..].replace(Self::PROMPT, "")
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // This fails only if the whole group has already ended.
        let _ = kill_process_group(Pid::from_child(&self.shell.0), Signal::KILL);
    }
}
