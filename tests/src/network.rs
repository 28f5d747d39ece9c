//! Network namespaces: one for a whole test, and within that one for each head node.

use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use crate::{Process, eventually, output, program};

/// This variable is set in the second run of a test.
const IN_NAMESPACE_VARIABLE: &str = "SSS_IN_NAMESPACE";
/// The test's own addresses on the bridge.
pub(crate) const CLIENT_HOSTS: [Ipv4Addr; 2] =
    [Ipv4Addr::new(10, 9, 0, 100), Ipv4Addr::new(10, 9, 0, 101)];

/// Whether this is the second run of a test, which [`in_own_network`] has started.
pub fn is_in_own_network() -> bool {
    std::env::var_os(IN_NAMESPACE_VARIABLE).is_some()
}

/// Runs this ignored test again in a namespace that has only loopback, and `test` there.
pub fn in_own_network(test: impl FnOnce()) {
    in_namespaces(&["--net"], test);
}

/// Like [`in_own_network`], but the test may also mount over system paths.
pub fn in_own_mounts_and_network(test: impl FnOnce()) {
    in_namespaces(&["--net", "--mount"], test);
}

fn in_namespaces(kinds: &[&str], test: impl FnOnce()) {
    if is_in_own_network() {
        return test();
    }
    let mut unshare = Command::new("unshare");
    unshare
        .args(kinds)
        .args([
            "sh",
            "-ec",
            r#"ip link set lo up multicast on; exec "$@""#,
            "sh",
        ])
        .arg(std::env::current_exe().unwrap());
    unshare.args([
        "--ignored",
        "--nocapture",
        "--exact",
        std::thread::current().name().unwrap(),
    ]);
    let printed = output(
        unshare
            .env(IN_NAMESPACE_VARIABLE, "1")
            .env("SSS_TEST_PROGRAMS", program("")),
    );
    assert!(printed.contains(" 1 passed"), "{printed}");
    print!("{printed}");
}

/// One host on the bridge.
#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) address: Ipv4Addr,
    /// The host's namespace lasts as long as this process.
    holder: Process,
}

/// Makes a bridge with `N` hosts on it.
pub(crate) fn hosts<const N: usize>() -> [Host; N] {
    assert!(is_in_own_network(), "only for a test in its own network");
    let [first, second] = CLIENT_HOSTS;
    shell(
        &[],
        &format!(
            "ip link add name hub up type bridge; ip address add {first}/24 dev hub; ip address add {second}/24 dev hub"
        ),
    );
    std::array::from_fn(|index| {
        let holder = Process::spawn(
            Command::new("unshare")
                .args(["--net", "cat"])
                .stdin(Stdio::piped()),
        );
        let pid = holder.0.id();
        let address = Ipv4Addr::new(10, 9, 0, index as u8 + 1);
        eventually("it has its namespace", || {
            std::fs::read_to_string(format!("/proc/{pid}/comm")).unwrap() == "cat\n"
        });
        shell(
            &[],
            &format!(
                "ip link add name port{index} up master hub type veth peer name eth0 netns {pid}"
            ),
        );
        let host = Host { address, holder };
        shell(
            &host.wrapper(),
            &format!(
                "ip link set lo up; ip link set eth0 up; ip address add {address}/24 dev eth0"
            ),
        );
        host
    })
}

impl Host {
    /// The words before a command that is to run on it.
    pub(crate) fn wrapper(&self) -> Vec<String> {
        vec![
            "nsenter".into(),
            format!("--net=/proc/{}/ns/net", self.holder.0.id()),
        ]
    }

    /// Cuts or restores the way to `other`. Cut packets go to a hardware address that nobody has.
    pub(crate) fn set_cut(&self, other: &Self, is_cut: bool) {
        let (verb, to) = if is_cut {
            ("replace", "lladdr 02:00:00:00:00:00 nud permanent")
        } else {
            ("delete", "")
        };
        shell(
            &self.wrapper(),
            &format!("ip neighbour {verb} {} dev eth0 {to}", other.address),
        );
    }
}

fn shell(wrapper: &[String], script: &str) {
    output(
        Command::new("env")
            .args(wrapper)
            .args(["sh", "-ec", script]),
    );
}
