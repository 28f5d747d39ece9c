//! Reports about addresses, retries and connections.

use std::collections::HashSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpStream};
use std::time::Duration;

use sss_tests::*;
use sss_wire::{Component, EventFilter, Request, Since};

/// nats.go 563. Clients, leases, subscriptions, deliveries and the directory's relay all pause by
/// this one type.
#[test]
fn every_pause_between_attempts_is_jittered_and_bounded() {
    let max_pause = Duration::from_secs(10);
    let mut clients = vec![sss_net::Backoff::up_to(max_pause); 100];
    for attempt in 0..20 {
        let pauses: HashSet<Duration> = clients.iter_mut().map(|client| client.pause()).collect();
        let shortest = *pauses.iter().min().unwrap();
        let longest = *pauses.iter().max().unwrap();
        assert!(
            pauses.len() > 90 && longest > shortest * 3 / 2 && longest <= max_pause,
            "attempt {attempt}"
        );
    }
}

/// Redis 7855
#[tokio::test(flavor = "multi_thread")]
async fn a_client_gives_up_on_a_stopped_daemon_and_both_ends_keep_alive() {
    let cluster = Cluster::start();
    let client = cluster.client();
    client.get_info(DIRECTORY).await.unwrap();

    let std::net::SocketAddr::V4(address) = cluster.address(DIRECTORY, "challenge") else {
        unreachable!()
    };
    let address = format!(
        "{:08X}:{:04X}",
        u32::from_le_bytes(address.ip().octets()),
        address.port()
    );
    // In this table, state 01 is an open connection and timer 02 is keep-alive.
    let timers = || {
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = table
            .lines()
            .filter(|row| row.contains(&address))
            .map(|row| row.split_whitespace().collect::<Vec<_>>());
        rows.filter(|row| row[3] == "01")
            .map(|row| row[5][..2].to_owned())
            .collect::<Vec<_>>()
    };
    eventually_equal(timers, ["02", "02"]);

    cluster.signal(DIRECTORY, Signal::STOP);
    let error = within(
        client
            .with_timeout(Duration::from_millis(300))
            .get_info(DIRECTORY),
    )
    .await
    .unwrap_err();
    assert!(
        matches!(error, sss_wire::Error::Unreachable { .. }),
        "{error}"
    );
}

/// Mosquitto 948 and Consul 907
#[test]
fn a_daemon_raises_its_limit_on_open_files_stays_under_it_and_logs_little() {
    let cluster = Cluster::builder().configure();
    let limited = [
        "sh",
        "-c",
        r#"ulimit -Sn 32 && ulimit -Hn 128 && exec "$0" "$@""#,
    ];
    cluster.start_command(DIRECTORY, &mut cluster.wrapped_command(DIRECTORY, &limited));
    let limits = fs::read_to_string(format!("/proc/{}/limits", cluster.pid(DIRECTORY))).unwrap();
    let open_files = limits
        .lines()
        .find(|line| line.starts_with("Max open files"))
        .unwrap();
    assert_eq!(open_files.split_whitespace().nth(3), Some("128"));

    let mut idle: Vec<Link> = (0..400).map(|_| cluster.link(DIRECTORY)).collect();
    cluster.register("pm", &[]);
    assert_eq!(
        Element::parse(idle[0].receive().unwrap()).get("type"),
        Some("unavailable")
    );
    let log = cluster.log(DIRECTORY);
    assert!(
        log.contains("raise the limit on open files")
            && !log.contains("cannot accept")
            && log.lines().count() < 20,
        "{log}"
    );
}

/// registrator 691
#[tokio::test(flavor = "multi_thread")]
async fn an_ipv6_host_works_everywhere_with_and_without_brackets() {
    let cluster = Cluster::builder().wires(&["challenge", "http"]).start();
    let forms = ["::1", "[::1]", "[0:0:0:0:0:0:0:1]"];
    for (host, wire) in forms.into_iter().zip(["challenge", "http", "sssrmap"]) {
        let builder = Component::builder("v6")
            .client(&cluster.client())
            .wire(wire)
            .bind((Ipv6Addr::LOCALHOST, 0).into())
            .host(host);
        let component = builder
            .serve(|_: Request| async { "reached" })
            .start()
            .await
            .unwrap();
        assert!(component.location().to_string().contains("://[::1]:"));
        assert!(
            forms
                .iter()
                .all(|form| cluster.find("v6", &[("host", form)]).column("host") == [host])
        );
        assert_eq!(cluster.client().call("v6", "").await.unwrap(), "reached");

        let mut events = component
            .subscribe(wire, &[EventFilter::all().component("v6")], Since::Now)
            .await
            .unwrap();
        component.publish("m", host).await.unwrap();
        assert_eq!(next_data(&mut events).await, host);
        component.shutdown().await.unwrap();
        assert_eq!(cluster.find("v6", &[]).children, []);
    }
}

/// rpcx 341
#[tokio::test(flavor = "multi_thread")]
async fn a_component_on_all_interfaces_registers_an_address_that_can_be_reached() {
    let cluster = Cluster::start();
    cluster.refused(
        DIRECTORY,
        request(
            "add-location",
            &[("component", "pm"), ("host", "0.0.0.0"), ("port", "1")],
        ),
        "invalid",
        "host",
    );
    let component = Component::builder("pm")
        .client(&cluster.client())
        .bind((Ipv4Addr::UNSPECIFIED, 0).into())
        .start()
        .await
        .unwrap();
    assert_eq!(
        cluster.find("pm", &[("host", "*")]).column("host"),
        ["127.0.0.1"]
    );
    TcpStream::connect(component.location().authority()).unwrap();
}
