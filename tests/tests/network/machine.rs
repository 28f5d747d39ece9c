//! A machine made of namespaces. It has no route to any real network.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use sss_tests::{Process, command, eventually, output};
use tempfile::TempDir;

pub struct Machine {
    /// The namespaces last while this does.
    holder: Process,
    etc: TempDir,
}

impl Machine {
    pub fn new(name: &str) -> Self {
        let mut unshare = Command::new("unshare");
        let holder = Process::spawn(
            unshare
                .args(["--net", "--mount", "--uts", "cat"])
                .stdin(Stdio::piped()),
        );
        let comm = format!("/proc/{}/comm", holder.0.id());
        eventually("it has its namespaces", || {
            fs::read_to_string(&comm).unwrap() == "cat\n"
        });
        let machine = Self {
            holder,
            etc: tempfile::tempdir().unwrap(),
        };
        machine.set_hosts(&[]);
        machine.set_name_servers(&["127.0.0.1"]);
        machine.write(
            "nsswitch.conf",
            "passwd: files\ngroup: files\nhosts: files dns\n",
        );
        machine.shell(&format!(
            "for file in *; do mount --bind $file /etc/$file; done
            test ! -d /run/nscd || mount -t tmpfs none /run/nscd
            hostname {name}
            ip link set lo up"
        ));
        machine
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut nsenter = command("nsenter", self.etc.path());
        nsenter.args([
            "--net",
            "--mount",
            "--uts",
            "--target",
            &self.holder.0.id().to_string(),
        ]);
        nsenter.arg(program.as_ref());
        nsenter
    }

    pub fn shell(&self, script: &str) {
        let script = format!("cd {}\n{script}", self.etc.path().display());
        output(self.command("sh").args(["-ec", &script]));
    }

    pub fn set_hosts(&self, lines: &[&str]) {
        self.write(
            "hosts",
            &format!("127.0.0.1 localhost\n{}\n", lines.join("\n")),
        );
    }

    pub fn set_name_servers(&self, addresses: &[&str]) {
        let lines = addresses
            .iter()
            .map(|address| format!("nameserver {address}\n"));
        self.write("resolv.conf", &lines.collect::<String>());
    }

    /// Connects an interface called `device` on each of the two. They have no addresses yet.
    pub fn cable(&self, device: &str, other: &Self) {
        let peer = other.holder.0.id();
        self.shell(&format!(
            "ip link add name {device} up type veth peer name {device} netns {peer}"
        ));
        other.shell(&format!("ip link set {device} up"));
    }

    pub fn add_address(&self, address: &str, device: &str) {
        let rest = if address.contains(':') {
            "/64 nodad"
        } else {
            "/24"
        };
        self.shell(&format!("ip address add dev {device} {address}{rest}"));
    }

    /// Sends the packets for `address` to a hardware address that nobody has.
    pub fn black_hole(&self, address: &str, device: &str) {
        self.shell(&format!(
            "ip neighbour replace {address} lladdr 02:00:00:00:00:99 dev {device} nud permanent"
        ));
    }

    /// The sockets that `work` makes are on this machine.
    pub fn on_network<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let network = File::open(format!("/proc/{}/ns/net", self.holder.0.id())).unwrap();
        let visit = || {
            move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(visit).join().unwrap())
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.etc.path().join(name), text).unwrap();
    }
}
