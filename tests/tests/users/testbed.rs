//! A machine with users of its own, on which `sss-ctl init --munge` has made a cluster.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Output};
use std::thread::JoinHandle;

use rustix::process::Uid;
use serde_json::Value;
use sss_tests::{
    DIRECTORY, EVENTS, Munged, Process, Signal, command, eventually, in_own_mounts_and_network,
    output, program, within,
};
use sss_wire::{Client, Config};

pub const ROOT: u32 = 0;
pub const SSS: u32 = 2000;
pub const ALICE: u32 = 2001;
pub const BOB: u32 = 2002;
/// The user whose name is `saga`.
pub const SAGA: u32 = 2003;
pub const NAMELESS: u32 = 2999;

pub const CONFIG: &str = "/run/sss/sss.conf";
pub const RULES: &str = "/run/sss/sss-users.xml";
const SOCKET: &str = "/run/munge/munge.socket.2";
const PASSWD: &str = "\
root:x:0:0::/:/bin/sh
sss:x:2000:2000::/:/bin/sh
alice:x:2001:2001::/:/bin/sh
bob:x:2002:2002::/:/bin/sh
saga:x:2003:2003::/:/bin/sh
";

pub struct Testbed {
    daemons: HashMap<String, Process>,
    pub munged: Option<Munged>,
}

impl Testbed {
    /// Runs this test again on such a machine, where no daemon has started yet.
    pub fn configured(test: impl FnOnce(&mut Self)) {
        in_own_mounts_and_network(|| {
            // The checkout may be closed to other users.
            let script = r#"
                mount -t tmpfs -o mode=1777 run /run
                mkdir -m 755 /run/munge /run/programs
                mount --bind "$1" /run/programs
                printf %s "$2" | install -m 644 /dev/stdin /run/passwd
                mount --bind /run/passwd /etc/passwd
                mkdir -m 755 /run/sss
                /run/programs/sss-ctl init /run/sss --munge"#;
            let mut setup = Command::new("sh");
            output(
                setup
                    .args(["-ec", script, "sh"])
                    .arg(program(""))
                    .arg(PASSWD),
            );
            let mut testbed = Self {
                daemons: HashMap::new(),
                munged: None,
            };
            testbed.start_munged();
            test(&mut testbed);
        });
    }

    /// Like [`Testbed::configured`], but with both daemons running.
    pub fn running(test: impl FnOnce(&mut Self)) {
        Self::configured(|testbed| {
            testbed.start_both();
            test(testbed);
        });
    }

    pub fn start_munged(&mut self) {
        self.munged = Some(Munged::start(1, Some(Path::new(SOCKET)), &[]));
    }

    pub fn start_both(&mut self) {
        self.start(DIRECTORY, &[]);
        self.start(EVENTS, &[]);
    }

    /// Starts a daemon as `sss`, in the place of one that is running.
    pub fn start(&mut self, daemon: &str, options: &[&str]) {
        let port = if daemon == DIRECTORY { 7000 } else { 7001 };
        let mut command = as_user(SSS, &format!("sss-{daemon}"));
        command.env("SSS_STATE_DIR", format!("/run/{daemon}"));
        self.spawn(daemon, command.args(options), port);
    }

    /// Starts a server under `name`, and waits until it listens on `port`.
    pub fn spawn(&mut self, name: &str, command: &mut Command, port: u16) {
        self.kill(name);
        let log = File::options()
            .create(true)
            .append(true)
            .open(log_path(name));
        let mut process = Process::spawn(command.stderr(log.unwrap()));
        eventually("it listens", || {
            assert_eq!(
                process.status(),
                None,
                "{name} has ended: {}",
                self.log(name)
            );
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        self.daemons.insert(name.into(), process);
    }

    pub fn kill(&mut self, name: &str) {
        self.daemons.remove(name);
    }

    pub fn reload(&self, name: &str) {
        self.daemons[name].signal(Signal::HUP);
    }

    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(log_path(name)).unwrap()
    }
}

impl Drop for Testbed {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        for name in self.daemons.keys() {
            eprintln!("--- the log of {name}:\n{:.4000}", self.log(name));
        }
    }
}

fn log_path(name: &str) -> String {
    format!("/run/{name}.log")
}

pub fn edit(file: &str, from: &str, to: &str) {
    let text = fs::read_to_string(file).unwrap();
    assert!(text.contains(from), "{text}");
    fs::write(file, text.replace(from, to)).unwrap();
}

/// Gives the rule for ordinary users more attributes.
pub fn limit_users(attributes: &str) {
    edit(RULES, r#"user="*""#, &format!(r#"user="*" {attributes}"#));
}

pub fn as_user(uid: u32, program: &str) -> Command {
    let mut command = command(format!("/run/programs/{program}"), Path::new("/run"));
    command.env("SSS_CONF", CONFIG).uid(uid).gid(uid);
    command
}

fn ctl(uid: u32, words: &str) -> Command {
    let mut ctl = as_user(uid, "sss-ctl");
    ctl.args(["-o", "json"]).args(words.split(' '));
    ctl
}

/// Makes this thread the user `uid`, which Linux keeps for each thread. It can become another
/// later.
pub fn become_user(uid: u32) {
    for uid in [ROOT, uid] {
        rustix::thread::set_thread_res_uid(Uid::ROOT, Uid::from_raw(uid), Uid::ROOT).unwrap();
    }
}

/// Runs `command` from a new thread that is root.
/// Only root can start a command as another user, and the caller's thread may not be root.
fn run(command: &mut Command) -> Output {
    let as_root = || {
        become_user(ROOT);
        command.output().unwrap()
    };
    std::thread::scope(|scope| scope.spawn(as_root).join().unwrap())
}

/// The rows that a command of `sss-ctl` prints. It must succeed.
#[track_caller]
pub fn ok(uid: u32, words: &str) -> Vec<Value> {
    let done = run(&mut ctl(uid, words));
    let complaint = String::from_utf8_lossy(&done.stderr);
    assert!(done.status.success(), "{words}: {complaint}");
    serde_json::from_slice(&done.stdout).unwrap_or_default()
}

pub fn succeeds(uid: u32, words: &str) -> bool {
    run(&mut ctl(uid, words)).status.success()
}

/// Checks that a command of `sss-ctl` fails, and says `cause`.
#[track_caller]
pub fn fails(uid: u32, words: &str, cause: &str) {
    fails_with(&mut ctl(uid, words), cause);
}

#[track_caller]
pub fn fails_with(command: &mut Command, cause: &str) {
    let done = run(command);
    let complaint = String::from_utf8_lossy(&done.stderr);
    assert!(
        !done.status.success() && complaint.contains(cause),
        "{command:?}: {complaint}"
    );
}

/// Runs `work` on a thread that is the user `uid`.
pub fn spawn_as<T: Send + 'static>(
    uid: u32,
    work: impl AsyncFnOnce(Client) -> T + Send + 'static,
) -> JoinHandle<T> {
    std::thread::spawn(move || {
        become_user(uid);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let client = Client::new(Config::load(CONFIG).unwrap());
        let runtime = runtime.enable_all().build().unwrap();
        runtime.block_on(async { within(work(client)).await })
    })
}

pub fn run_as<T: Send + 'static>(
    uid: u32,
    work: impl AsyncFnOnce(Client) -> T + Send + 'static,
) -> T {
    spawn_as(uid, work).join().unwrap()
}
