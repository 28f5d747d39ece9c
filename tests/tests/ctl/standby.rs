//! `run --exclusive` and `run --standby`: never two copies at once.

use std::fs;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use sss_tests::{Cluster, DIRECTORY, Proxy, Signal, eventually, eventually_equal, request};

use crate::support::{Run, Terminal, configuration, directory};

/// This script holds a lock while any of its processes lives. `$0` is its number, and `$1` what it
/// does on SIGTERM.
const PROGRAM: &str = r#"
    exec 9>lock
    flock --nonblock 9 || { echo "$0" >>overlaps; exit 1; }
    trap "$1" TERM
    echo "$0" >>turns
    while :; do sleep 0.05; done
"#;
/// A prompt copy, a slow one, and one that has to be killed.
const ON_SIGTERM: [&str; 3] = ["exit", "sleep 0.4; exit", ""];

/// A copy of the program, with its own way to the directory.
struct Instance {
    number: usize,
    wrapper: Run,
    address: SocketAddr,
    proxy: Option<Proxy>,
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Terminate,
    Freeze,
    LongCut,
    ShortCut,
    DirectoryRestart,
    DirectoryOutage,
    Deletion,
    Maintenance,
}

impl Instance {
    fn start(cluster: &Cluster, number: usize, options: &str) -> Self {
        let target = cluster.address(DIRECTORY, "challenge");
        let proxy = Proxy::start(SocketAddr::new(target.ip(), 0), target);
        let address = proxy.address();
        let config = configuration(&[(DIRECTORY, address, "challenge")]);
        fs::write(cluster.folder().join(format!("{number}.conf")), config).unwrap();
        Self {
            number,
            wrapper: wrap(cluster, number, options),
            address,
            proxy: Some(proxy),
        }
    }

    fn cut_off(&mut self, cluster: &Cluster, meanwhile: impl FnOnce()) {
        self.proxy = None;
        meanwhile();
        let target = cluster.address(DIRECTORY, "challenge");
        self.proxy = Some(Proxy::start(self.address, target));
    }

    /// The second SIGTERM ends even a program that ignores them.
    fn terminate(&mut self) {
        eventually("the wrapper has ended", || {
            let has_ended = self.wrapper.process.status().is_some();
            if !has_ended {
                self.wrapper.process.signal(Signal::TERM);
                sleep(Duration::from_millis(100));
            }
            has_ended
        });
    }
}

fn wrap(cluster: &Cluster, number: usize, options: &str) -> Run {
    let line =
        format!("--config {number}.conf run db --host n{number} --port 80 {options} -- sh -c");
    let arguments = [PROGRAM, &number.to_string(), ON_SIGTERM[number]];
    Run::start(cluster.command(&line).args(arguments))
}

/// The numbers of the copies that have written to this file, in order.
fn numbers_in(cluster: &Cluster, file: &str) -> Vec<usize> {
    let text = fs::read_to_string(cluster.folder().join(file)).unwrap_or_default();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

fn wait_for_turns(cluster: &Cluster, count: usize) {
    eventually("a copy takes its turn", || {
        assert_eq!(
            numbers_in(cluster, "overlaps"),
            [0; 0],
            "two copies ran at once"
        );
        numbers_in(cluster, "turns").len() >= count
    });
}

/// `SSS_ROUNDS` and `SSS_SEED` make the run longer, or another one. A round has each fault once.
#[test]
fn three_standbys_never_run_at_once_under_a_schedule_of_faults() {
    use Fault::*;
    const OPTIONS: &str = "--standby --ttl 3";
    let setting = |name| std::env::var(name).map_or(1, |value| value.parse().unwrap());
    let mut random = StdRng::seed_from_u64(setting("SSS_SEED"));
    let cluster = directory();
    let mut copies = [0, 1, 2].map(|number| Instance::start(&cluster, number, OPTIONS));
    let mut faults = [
        Kill,
        Terminate,
        Freeze,
        LongCut,
        ShortCut,
        DirectoryRestart,
        DirectoryOutage,
        Deletion,
        Maintenance,
    ]
    .repeat(setting("SSS_ROUNDS") as usize);
    faults.shuffle(&mut random);
    wait_for_turns(&cluster, 1);

    for fault in faults {
        // Each fault comes at another point between two renewals.
        let delay = Duration::from_millis(random.random_range(0..700));
        sleep(delay);
        let turns = numbers_in(&cluster, "turns");
        let holder = &mut copies[turns[turns.len() - 1]];
        let takeover = || wait_for_turns(&cluster, turns.len() + 1);
        println!("{fault:?} while copy {} has its turn", holder.number);
        match fault {
            Kill => {
                holder.wrapper.process.signal(Signal::KILL);
                holder.wrapper.process.wait();
                if random.random() {
                    takeover();
                }
                holder.wrapper = wrap(&cluster, holder.number, OPTIONS);
                takeover();
            }
            Terminate => {
                holder.terminate();
                takeover();
                holder.wrapper = wrap(&cluster, holder.number, OPTIONS);
            }
            Freeze => {
                holder.wrapper.process.signal(Signal::STOP);
                takeover();
                holder.wrapper.process.signal(Signal::CONT);
            }
            LongCut => holder.cut_off(&cluster, takeover),
            ShortCut => holder.cut_off(&cluster, || sleep(delay)),
            DirectoryRestart => cluster.restart(DIRECTORY),
            DirectoryOutage => {
                cluster.kill(DIRECTORY);
                let lock = fs::File::open(cluster.folder().join("lock")).unwrap();
                eventually("the program is stopped", || lock.try_lock().is_ok());
                drop(lock);
                cluster.start_daemon(DIRECTORY, &[]);
                takeover();
            }
            Deletion => {
                cluster.run("del-location db");
            }
            Maintenance => {
                let host = format!("n{}", holder.number);
                cluster.ok(
                    DIRECTORY,
                    request("add-maintenance", &[("host", &host), ("reason", "r")]),
                );
                takeover();
                cluster.ok(DIRECTORY, request("del-maintenance", &[("host", &host)]));
            }
        }
    }
    wait_for_turns(&cluster, 7);
    for copy in &mut copies {
        let printed = copy.wrapper.printed();
        assert_eq!(copy.wrapper.process.status(), None, "{printed:?}");
    }
    println!("{} turns", numbers_in(&cluster, "turns").len());
}

#[test]
fn the_lock_shows_the_overlap_of_copies_that_are_not_exclusive() {
    let cluster = directory();
    let _first = Instance::start(&cluster, 0, "");
    wait_for_turns(&cluster, 1);
    Instance::start(&cluster, 1, "").wrapper.exits(1);
    assert_eq!(numbers_in(&cluster, "overlaps"), [1]);
}

#[test]
fn a_failed_second_copy_leaves_the_first_alone_even_at_its_host_and_port() {
    let cluster = directory();
    let mut first = Instance::start(&cluster, 0, "--exclusive");
    wait_for_turns(&cluster, 1);
    wrap(&cluster, 0, "--exclusive")
        .exits(1)
        .says(&["conflict"]);
    cluster
        .exits(1, "run db --host n1 --port 80 --exclusive -- true")
        .says(&["conflict"]);
    assert_eq!(cluster.column("get-locations db", "host"), ["n0"]);

    // The name stays taken, though its location has gone.
    cluster.run("del-location db");
    let rival = [("component", "db"), ("host", "n1"), ("port", "80")];
    cluster.refused(DIRECTORY, request("add-location", &rival), "conflict", "n0");
    assert_eq!(first.wrapper.process.status(), None);

    first.terminate();
    cluster.register("db", &rival);
    assert_eq!(numbers_in(&cluster, "overlaps"), [0; 0]);
}

#[test]
fn a_restart_after_a_crash_does_not_wait_for_the_lease() {
    let cluster = directory();
    let mut copy = Instance::start(&cluster, 0, "--exclusive --ttl 600");
    wait_for_turns(&cluster, 1);
    copy.wrapper.process.signal(Signal::KILL);
    copy.wrapper.process.wait();
    copy.wrapper = wrap(&cluster, 0, "--exclusive --ttl 600");
    wait_for_turns(&cluster, 2);
}

#[test]
fn an_exclusive_program_that_is_cut_off_is_killed_and_run_exits_1() {
    let cluster = directory();
    let mut copy = Instance::start(&cluster, 2, "--exclusive --ttl 3");
    wait_for_turns(&cluster, 1);
    copy.proxy = None;
    copy.wrapper.exits(1).says(&["may not be the only copy"]);
    let lock = fs::File::open(cluster.folder().join("lock")).unwrap();
    lock.try_lock().unwrap();
}

#[test]
fn a_standby_whose_check_fails_hands_over() {
    let cluster = directory();
    let check = "--standby --check-interval 1 --check-failures 1 --check-command ./check";
    fs::write(
        cluster.folder().join("check"),
        "test ! -e broken || ! rm broken",
    )
    .unwrap();
    let mode = std::os::unix::fs::PermissionsExt::from_mode(0o755);
    fs::set_permissions(cluster.folder().join("check"), mode).unwrap();
    let _first = Instance::start(&cluster, 0, check);
    eventually_equal(|| cluster.column("get-locations db", "host"), ["n0"]);
    let _second = Instance::start(&cluster, 1, "--standby");
    fs::write(cluster.folder().join("broken"), "").unwrap();
    wait_for_turns(&cluster, 2);
    assert_eq!(numbers_in(&cluster, "turns"), [0, 1]);
}

#[test]
fn a_standby_that_stays_broken_does_not_keep_a_later_turn() {
    let cluster = directory();
    let check = cluster.folder().join("check");
    std::os::unix::fs::symlink("/bin/true", &check).unwrap();
    let options = "--standby --check-interval 1 --check-failures 1 --check-command ./check";
    let _broken = Instance::start(&cluster, 0, options);
    eventually_equal(|| cluster.column("get-locations db", "host"), ["n0"]);
    fs::remove_file(check).unwrap();
    wait_for_turns(&cluster, 2);
    let _spare = Instance::start(&cluster, 1, "--standby");
    eventually_equal(|| cluster.column("get-locations db", "host"), ["n1"]);
}
