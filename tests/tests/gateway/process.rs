use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use sss_tests::*;

use crate::streams::Stream;
use crate::{HOT, assert_problem};

fn refusal_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn what_it_cannot_start_with_is_named() {
    let cluster = Cluster::builder().configure();
    let refusal = |options: &[&str]| refusal_of(cluster.gateway_command(&[]).args(options));
    assert!(refusal(&[]).contains("sss.tokens; make a token with `sss-ctl token"));
    fs::write(cluster.folder().join("wrong"), "\nname hash\n").unwrap();
    let gateway = cluster.gateway();
    for (options, cause) in [
        (&[][..], &*format!("http port on {}", gateway.http)),
        (&["--tokens", "wrong"], "wrong, line 2"),
        (&["--zone", "a..b"], "expected a domain"),
        (&["--https", "localhost:0"], "--cert-file"),
        (
            &[
                "--https",
                "localhost:0",
                "--cert-file",
                "sss.conf",
                "--key-file",
                "k",
            ],
            "no certificate",
        ),
    ] {
        assert!(refusal(options).contains(cause), "{}", refusal(options));
    }
    let mut bare = cluster.gateway_command(&[]);
    assert!(
        refusal_of(bare.env_remove("SSS_HTTP").env_remove("SSS_DNS")).contains("nothing to serve")
    );
    fs::remove_file(cluster.folder().join("sss.key")).unwrap();
    assert!(refusal(&[]).contains("sss.key"));
}

#[test]
fn sigterm_finishes_the_request_in_hand_ends_streams_and_takes_it_off_the_list() {
    let cluster = Cluster::start();
    let mut gateway = cluster.gateway();
    let status = || output(cluster.ctl().arg("status"));
    let line = format!(
        "Gateways:      dns://{} http://{}\n",
        gateway.dns, gateway.http
    );
    eventually("status shows it", || status().contains(&line));
    let mut stream = Stream::open(&gateway, "component=none");
    let mut posting = gateway.connect();
    let head = format!(
        "{}\r\nContent-Length: {}",
        gateway.authorization(),
        HOT.len()
    );
    write!(
        posting,
        "POST /v1/events HTTP/1.1\r\n{head}\r\nExpect: 100-continue\r\n\r\n"
    )
    .unwrap();
    posting
        .read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()])
        .unwrap();

    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| gateway.call("GET /v1/events?component=none&wait=300", ""));
        eventually_equal(|| gateway.metric("sss_gateway_streams"), 2.0);
        gateway.process.signal(Signal::TERM);
        assert_problem(waiting.join().unwrap(), 503, "stopping");
    });
    assert_eq!(stream.next_message(), None);
    eventually("it takes no more", || {
        TcpStream::connect(gateway.http).is_err()
    });
    posting.write_all(HOT.as_bytes()).unwrap();
    assert_eq!(HttpReply::read(posting).status, 201);
    assert!(gateway.process.wait().success());
    assert!(!status().contains("Gateways"));
}

#[test]
fn a_reload_takes_a_new_configuration_or_says_why_not() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let mut reload = command(program("sss-gateway"), cluster.folder());
    reload.args(["--reload", &gateway.process.0.id().to_string()]);
    let config = fs::read_to_string(cluster.config_path()).unwrap();
    fs::write(cluster.config_path(), "<locations/>").unwrap();
    assert!(refusal_of(&mut reload).contains("no location of service-directory"));
    assert_eq!(gateway.metric("sss_reload_failed"), 1.0);
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);

    let other = Cluster::start();
    let port_of = |cluster: &Cluster| {
        let address = cluster.address(EVENTS, "challenge");
        format!("host='{}' port='{}'", address.ip(), address.port())
    };
    fs::write(
        cluster.config_path(),
        config.replace(&port_of(&cluster), &port_of(&other)),
    )
    .unwrap();
    output(&mut reload);
    assert_eq!(gateway.metric("sss_reload_failed"), 0.0);
    eventually("events go to the other", || {
        gateway.call("POST /v1/events", HOT);
        !other.cached(&[]).children.is_empty()
    });
}

#[test]
#[ignore = "needs curl"]
fn https_takes_on_a_new_certificate_only_once_its_key_has_come_too() {
    let [cluster, next] = [(); 2].map(|()| Cluster::builder().wires(&["challenge", "ssl"]).start());
    let install = |from: &Cluster, name: &str| {
        let to = cluster.folder().join(name.replace("host", "web"));
        fs::copy(from.folder().join(name), to).unwrap();
    };
    install(&cluster, "host.pem");
    install(&cluster, "host.key");
    let address = cluster.address(EVENTS, "sssrmap");
    let mut command = cluster.gateway_command(&[]);
    command.args([
        "--https",
        &address.to_string(),
        "--cert-file=web.pem",
        "--key-file=web.key",
    ]);
    let gateway = cluster.start_gateway(&mut command);
    let is_trusted_by = |authority: &Cluster| {
        let mut curl = sss_tests::command("curl", authority.folder());
        curl.args([
            "--fail",
            "--cacert",
            "ca.pem",
            "--header",
            &gateway.authorization(),
        ]);
        curl.args([
            "--connect-to",
            &format!("::{address}"),
            "https://localhost/v1/locations",
        ]);
        curl.output().unwrap().status.success()
    };
    assert!(is_trusted_by(&cluster) && !is_trusted_by(&next));
    assert!(gateway.metric("sss_certificate_expiry_timestamp_seconds") > 2e9);

    install(&next, "host.pem");
    eventually("it says why", || {
        gateway.log().contains("the key of another certificate")
    });
    assert!(is_trusted_by(&cluster));
    install(&next, "host.key");
    eventually("it has the new one", || is_trusted_by(&next));
    assert_eq!(gateway.metric("sss_reload_failed"), 0.0);
    assert!(!gateway.log().contains("unencrypted;"));
}
