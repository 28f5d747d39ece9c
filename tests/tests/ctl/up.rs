use std::net::{TcpListener, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::process::Command;

use sss_tests::{Cluster, DIRECTORY, EVENTS, Signal, eventually, program};

use crate::support::{Home, Run, Terminal, configuration};

const READY: &str = "Try these in a second terminal:";

/// A lock for the tests in which `up` chooses the ports. Each would choose the same, in another
/// checkout's run too.
fn claim_usual_ports() -> UnixListener {
    let name = SocketAddr::from_abstract_name("sss-tests-usual-ports").unwrap();
    let mut claim = None;
    eventually("no other test has the usual ports", || {
        claim = UnixListener::bind_addr(&name).ok();
        claim.is_some()
    });
    claim.unwrap()
}

#[track_caller]
fn start(command: &mut Command) -> Run {
    let mut up = Run::start(command);
    up.prints(READY);
    up
}

#[track_caller]
fn stop(up: Run, signal: Signal) {
    up.process.signal(signal);
    assert_eq!(up.exits(0).stderr, "");
}

/// Pastes what `up` suggests into a new shell, and checks that it did its work.
#[track_caller]
fn try_suggestions(up: &Run, home: &Home) {
    let printed = home
        .shell(&up.printed().suggestions(READY).join("\n"))
        .exits(0);
    assert!(
        ["process-manager", "node03"]
            .iter()
            .all(|word| printed.stdout.contains(word)),
        "{printed:?}"
    );
    assert_eq!(printed.stderr, "");
}

#[test]
fn with_an_empty_home_folder_its_suggestions_work_and_its_state_lasts() {
    let _ports = claim_usual_ports();
    let home = Home::new();
    let up = start(&mut home.command("up"));
    try_suggestions(&up, &home);
    assert_eq!(home.column("status", "host"), ["127.0.0.1"; 2]);
    assert_eq!(home.column("status", "protocol"), ["challenge"; 2]);
    assert_eq!(home.mode(".config/sss/sss.key"), 0o600);
    assert!(
        [DIRECTORY, EVENTS].iter().all(|daemon| home
            .path()
            .join(".local/state/sss")
            .join(daemon)
            .is_dir())
    );
    stop(up, Signal::INT);
    home.exits(3, "status");

    let secret = home.read(".config/sss/sss.key");
    let up = start(&mut home.command("up"));
    assert_eq!(
        home.column("get-events --msg node-down", "data"),
        ["node01", "node02", "node03"]
    );
    assert_eq!(home.read(".config/sss/sss.key"), secret);
    stop(up, Signal::TERM);
}

#[test]
fn it_takes_other_ports_if_the_usual_ones_are_taken_and_keeps_a_secret_that_is_there() {
    let _ports = claim_usual_ports();
    let home = Home::new();
    let _taken = TcpListener::bind("127.0.0.1:7000");
    home.write(".config/sss/sss.key", "mine");
    let _up = start(&mut home.command("up"));
    assert_ne!(home.json("status")[0]["port"], 7000);
    assert_eq!(home.read(".config/sss/sss.key"), "mine");
}

#[test]
fn its_suggestions_name_a_configuration_that_a_second_terminal_would_not_find() {
    let cluster = Cluster::builder().configure();
    let up = start(&mut cluster.command("up"));
    let elsewhere = Home::new();
    try_suggestions(&up, &elsewhere);
}

#[test]
fn its_suggestions_use_the_bare_name_when_that_is_on_the_path() {
    let cluster = Cluster::builder().configure();
    let up = start(
        cluster
            .command("up")
            .env("PATH", program("sss-ctl").parent().unwrap()),
    );
    assert!(
        up.printed()
            .suggestions(READY)
            .iter()
            .all(|command| command.starts_with("sss-ctl "))
    );
}

#[test]
fn a_second_one_says_what_is_in_its_way_and_leaves_the_first_running() {
    let cluster = Cluster::builder().configure();
    let other = Home::new();
    let _up = start(&mut cluster.command("up"));
    cluster
        .exits(1, "up")
        .says(&["already running", ".local/state/sss"]);
    let address = cluster.address(DIRECTORY, "challenge").to_string();
    Run::start(cluster.command("up --state-dir").arg(other.path()))
        .exits(1)
        .says(&[&address, "in use"]);
    cluster.run("status");
}

#[test]
fn the_variables_of_real_daemons_do_not_open_it() {
    let cluster = Cluster::builder().configure();
    let open = cluster.address(DIRECTORY, "basic");
    let admin = cluster.address(DIRECTORY, "admin");
    let mut command = cluster.command("up --state-dir state");
    command.env("SSS_LISTEN", format!("basic://{open}"));
    command
        .env("SSS_ALLOW_UNAUTHENTICATED", "write")
        .env("SSS_ADMIN", admin.to_string());
    let _up = start(
        command
            .env("SSS_DURABILITY", "memory")
            .env("SSS_CACHE_EVENTS", "nonsense"),
    );
    cluster.run("status");
    assert!(TcpStream::connect(open).is_err() && TcpStream::connect(admin).is_err());
    assert!(cluster.folder().join("state").join(EVENTS).is_dir());
}

#[test]
fn a_configuration_that_would_open_it_is_refused() {
    let home = Home::new();
    home.run("init cluster --host head1.invalid");
    home.exits(1, "up --config cluster/sss.conf").says(&[
        "head1.invalid",
        "loopback only",
        "sss-service-directory",
    ]);
    let unauthenticated = Cluster::builder().wires(&["challenge", "http"]).configure();
    unauthenticated
        .exits(1, "up")
        .says(&["http://", "challenge or ssl"]);
}

#[test]
fn a_named_configuration_is_never_created() {
    let home = Home::new();
    home.exits(1, "up --config typo.conf").says(&["typo.conf"]);
    assert_eq!(home.path().read_dir().unwrap().count(), 0);
}

#[test]
fn an_event_manager_that_the_configuration_leaves_out_is_found_through_the_directory() {
    let cluster = Cluster::builder().configure();
    let only_directory = configuration(&[(
        DIRECTORY,
        cluster.address(DIRECTORY, "challenge"),
        "challenge",
    )]);
    std::fs::write(cluster.config_path(), only_directory).unwrap();
    let _up = start(&mut cluster.command("up"));
    eventually("it has registered", || {
        cluster.spawn("status").process.wait().success()
    });
    cluster.run("add-event nsm down node1");
}

#[test]
fn it_prints_the_address_of_the_status_page_unless_that_is_unwanted() {
    let cluster = Cluster::builder().configure();
    let up = start(&mut cluster.command("up"));
    let address = up
        .printed()
        .stdout
        .split_once("http://")
        .unwrap()
        .1
        .split_once('/')
        .unwrap()
        .0
        .parse()
        .unwrap();
    assert!(
        sss_tests::http(address, "GET /", "")
            .1
            .contains("<title>SSS status</title>")
    );
    stop(up, Signal::TERM);
    let private = start(&mut cluster.command("up --no-page")).printed().stdout;
    assert!(
        !private.contains("http://") && !private.contains("DNS"),
        "{private}"
    );
}

#[test]
#[ignore = "needs curl and dig"]
fn its_curl_and_dig_lines_work_also_beside_another() {
    let clusters = [(); 2].map(|()| Cluster::builder().configure());
    let ups = clusters
        .each_ref()
        .map(|cluster| start(&mut cluster.command("up")));
    for (cluster, up) in clusters.iter().zip(ups) {
        let lines = up.printed().suggestions("The gateway serves").join("\n");
        let printed = Home::new().shell(&lines).exits(0).stdout;
        let port = cluster.address(DIRECTORY, "challenge").port();
        assert!(
            printed.starts_with(&format!("{{\"stored\":1}}\n1 1 {port} ")),
            "{printed}"
        );
        assert_eq!(
            cluster.column("get-events --msg node-up", "data"),
            ["node01"]
        );
        eventually("status shows the gateway", || {
            cluster
                .run("status")
                .stdout
                .contains("Gateways:      dns://127.0.0.1:")
        });
        stop(up, Signal::TERM);
    }
}
