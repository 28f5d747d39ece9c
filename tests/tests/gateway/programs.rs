//! Real programs, set up as `docs/gateway.md` says.

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::sync::Once;

use serde_json::{Value, json};
use sss_tests::*;

use crate::column;

const GUIDE: &str = include_str!("../../../docs/gateway.md");

const PYTHON: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/gateway-python");

/// A test in its own network cannot download, so this comes before that.
fn install_python_packages() {
    static INSTALLED: Once = Once::new();
    if is_in_own_network() {
        return;
    }
    INSTALLED.call_once(|| {
        output(Command::new("python3").args(["-m", "venv", PYTHON]));
        let mut pip = Command::new(format!("{PYTHON}/bin/pip"));
        output(pip.args([
            "install",
            "--quiet",
            "cloudevents==2.2.0",
            "schemathesis==4.32.5",
        ]));
    });
}

/// The guide's first example in `language`.
fn example(language: &str) -> &'static str {
    let (_, rest) = GUIDE.split_once(&format!("```{language}\n")).unwrap();
    rest.split_once("```").unwrap().0
}

fn dig(server: std::net::SocketAddr, question: &str) -> String {
    let mut dig = Command::new("dig");
    dig.arg(format!("@{}", server.ip()))
        .args(["-p", &server.port().to_string()]);
    let printed = dig
        .args(["+time=1", "+tries=1"])
        .args(question.split(' '))
        .output()
        .unwrap();
    String::from_utf8(printed.stdout).unwrap()
}

#[test]
#[ignore = "needs root, iproute2, curl and dig"]
fn the_guides_first_commands_work() {
    in_own_network(|| {
        let home = tempfile::tempdir().unwrap();
        let said = home.path().join("said");
        let mut up = command(program("sss-ctl"), home.path());
        let _up = Process::spawn(up.arg("up").stdout(File::create(&said).unwrap()));
        eventually("it is up", || {
            fs::read_to_string(&said).unwrap().contains("dig @")
        });
        let path = format!(
            "{}:{}",
            program("").display(),
            std::env::var("PATH").unwrap()
        );
        let mut shell = command("sh", home.path());
        let printed = output(shell.args(["-ec", example("sh")]).env("PATH", path));
        assert!(
            printed.starts_with("{\"stored\":1}\n127.0.0.1\n"),
            "{printed}"
        );
    });
}

#[test]
#[ignore = "needs prometheus-alertmanager"]
fn no_alert_is_lost_when_the_event_manager_is_killed_half_way() {
    const ALERTS: usize = 200;
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let token = cluster.token(&["alertmanager", "--publish", "alert-*"]);
    fs::write(cluster.folder().join("sss.token"), token + "\n").unwrap();
    let receivers = example("yaml").replace("localhost:7090", &gateway.http.to_string());
    let route = "route: {receiver: sss, group_by: ['...'], group_wait: 0s, group_interval: 2s}\n";
    let configuration = receivers.replace("/etc/prometheus/", "") + route;
    fs::write(cluster.folder().join("alertmanager.yml"), configuration).unwrap();
    let address = cluster.address(DIRECTORY, "http");
    let mut alertmanager = command("prometheus-alertmanager", cluster.folder());
    alertmanager.args(["--config.file=alertmanager.yml", "--storage.path=data"]);
    alertmanager.args([
        "--cluster.listen-address=",
        &format!("--web.listen-address={address}"),
    ]);
    let _alertmanager = Process::spawn(alertmanager.stderr(Stdio::null()));
    eventually_equal(|| http(address, "GET /-/ready", "").0, 200);

    let raise = |nodes: std::ops::Range<usize>, end: &str| {
        let alert = |node| {
            let labels = json!({"alertname": "NodeDown", "instance": format!("node{node}:9100")});
            json!({"labels": labels, "startsAt": "2020-01-01T00:00:00Z", "endsAt": end})
        };
        let mut curl = command("curl", cluster.folder());
        curl.args([
            "--fail",
            "--json",
            &json!(Vec::from_iter(nodes.map(alert))).to_string(),
        ]);
        output(curl.arg(format!("{address}/api/v2/alerts")));
    };
    let count = |state: &str| {
        let page = gateway.get(&format!(
            "/v1/events?component=alert-NodeDown&latest=true&msg={state}"
        ));
        column(&page["events"], "data").len()
    };
    raise(0..ALERTS / 2, "2100-01-01T00:00:00Z");
    eventually("some are stored", || count("firing") > 0);
    cluster.kill(EVENTS);
    raise(ALERTS / 2..ALERTS, "2100-01-01T00:00:00Z");
    eventually("deliveries have failed", || {
        let (_, metrics) = http(address, "GET /metrics", "");
        let failed = r#"alertmanager_notification_requests_failed_total{integration="webhook"} "#;
        metrics.contains(failed) && !metrics.contains(&format!("{failed}0\n"))
    });
    cluster.start_daemon(EVENTS, &[]);
    eventually_equal(|| count("firing"), ALERTS);
    raise(0..50, "2020-01-02T00:00:00Z");
    eventually_equal(|| [count("firing"), count("resolved")], [ALERTS - 50, 50]);
}

#[test]
#[ignore = "needs root, iproute2, dig, dnsmasq and unbound"]
fn dig_resolves_the_zone_directly_and_through_dnsmasq_and_unbound() {
    in_own_network(|| {
        let cluster = Cluster::start();
        cluster.register("web.prod", &[("host", "192.0.2.1"), ("port", "80")]);
        output(
            cluster
                .ctl()
                .args("add-location many --host 10.0.0.[1-200] --port 1".split(' ')),
        );
        let _gateway = cluster.start_gateway(
            cluster
                .gateway_command(&[])
                .env("SSS_DNS", "localhost:7053"),
        );
        let serve = |program: &str, option: &str, configuration: String| {
            let path = cluster.folder().join(program);
            fs::write(&path, configuration).unwrap();
            let mut server = Command::new(format!("/usr/sbin/{program}"));
            Process::spawn(server.args(["-d", option]).arg(path).stderr(Stdio::null()))
        };
        let _dnsmasq = serve(
            "dnsmasq",
            "-C",
            format!("port=5301\nno-resolv\n{}", example("ini")),
        );
        let own = "server:\n port: 5302\n username: \"\"\n chroot: \"\"\n pidfile: \"\"\n qname-minimisation-strict: yes\n";
        let _unbound = serve("unbound", "-c", format!("{own}{}", example("conf")));

        for port in [7053, 5301, 5302] {
            let ask = |question| dig(([127, 0, 0, 1], port).into(), question);
            eventually_equal(|| ask("+short WEB.prod.sss"), "192.0.2.1\n");
            assert_eq!(
                ask("+short _web.prod._tcp.sss SRV"),
                "1 1 80 192-0-2-1.host.sss.\n"
            );
            assert_eq!(ask("+short +tcp 192-0-2-1.host.sss"), "192.0.2.1\n");
            assert_eq!(ask("+short many.sss").lines().count(), 200, "{port}");
            for (question, status) in [("none.sss", "NXDOMAIN"), ("web.prod.sss AAAA", "NOERROR")] {
                let printed = ask(question);
                assert!(
                    printed.contains(status) && printed.contains("\tSOA\t"),
                    "{printed}"
                );
            }
        }
    });
}

#[test]
#[ignore = "needs curl"]
fn curl_follows_a_stream_and_posts_in_chunks() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let curl = |query: &str| {
        let mut curl = command("curl", cluster.folder());
        curl.args([
            "--silent",
            "--fail",
            "--anyauth",
            "--user",
            &format!("me:{}", gateway.token),
        ]);
        curl.arg(format!("{}/v1/events{query}", gateway.http));
        curl
    };
    let followed = cluster.folder().join("followed");
    let mut follow = curl("?component=syslog&since=start");
    follow.args(["--no-buffer", "--header", "Accept: text/event-stream"]);
    let _follow = Process::spawn(follow.stdout(File::create(&followed).unwrap()));

    // As rsyslog sends a batch.
    let line = r#"{"component":"syslog", "msg":"err", "data":"node3", "body":" disk failed"}"#;
    fs::write(
        cluster.folder().join("batch"),
        format!("{line}\n\n").repeat(20_000),
    )
    .unwrap();
    let mut post = curl("");
    post.args([
        "--basic",
        "--data-binary",
        "@batch",
        "--header",
        "Content-Type: text/plain",
    ]);
    assert_eq!(
        output(post.args(["--header", "Transfer-Encoding: chunked"])),
        "{\"stored\":20000}\n"
    );
    eventually_equal(
        || {
            fs::read_to_string(&followed)
                .unwrap()
                .matches("\ndata: {")
                .count()
        },
        20_000,
    );
}

#[test]
#[ignore = "needs python3-venv"]
fn the_cloudevents_sdk_is_understood_in_both_modes() {
    install_python_packages();
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let binary = example("python").replace("localhost:7090", &gateway.http.to_string());
    for script in [
        binary.clone(),
        binary.replace("to_binary_event", "to_structured_event"),
    ] {
        let mut python = command(format!("{PYTHON}/bin/python"), cluster.folder());
        output(python.args(["-c", &script]).env("TOKEN", &gateway.token));
    }
    let page = gateway.get("/v1/events?component=pipeline&msg=finished");
    assert_eq!(column(&page["events"], "data"), ["run 7"; 2]);
    for body in column(&page["events"], "body") {
        assert_eq!(
            serde_json::from_str::<Value>(&body).unwrap(),
            json!({"files": 3})
        );
    }
}

#[test]
#[ignore = "needs root, iproute2 and python3-venv"]
fn schemathesis_finds_nothing_that_the_description_does_not_say() {
    install_python_packages();
    // The gateway looks up the hosts that schemathesis makes up.
    in_own_network(|| {
        let cluster = Cluster::start();
        let gateway = cluster.gateway();
        // Any longer wait is valid, and only takes time.
        fs::write(
            cluster.folder().join("schemathesis.toml"),
            "[parameters]\n\"query.wait\" = 0\n",
        )
        .unwrap();
        let mut run = command(format!("{PYTHON}/bin/schemathesis"), cluster.folder());
        run.args(["run", &format!("http://{}/v1/openapi.json", gateway.http)]);
        run.args([
            "--header",
            &gateway.authorization(),
            "--seed=1",
            "--max-examples=50",
        ]);
        // The gateway takes more than its description asks for, such as a number for a text, and a
        // schema cannot say which texts are cursors or host lists.
        run.args([
            "--checks=all",
            "--exclude-checks=negative_data_rejection,positive_data_acceptance",
        ]);
        output(&mut run);
        assert!(gateway.metric("sss_gateway_events_total") > 100.0);
    });
}
