//! Bad input gets a clear refusal, under a cap on memory, while other clients are served.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sss_tests::*;

/// The connections' budget of 192 MiB, one request being decoded, and the program itself.
const CAP_MIB: usize = 400;

fn open_cluster() -> Cluster {
    Cluster::builder()
        .wires(&["basic", "challenge", "http", "sssrmap", "ssl"])
        .options(&["--durability", "memory"])
        .start()
}

#[track_caller]
fn assert_serves_within_the_cap(cluster: &Cluster, daemon: &str) {
    assert_eq!(cluster.ok(daemon, "<get-info/>").name, "info");
    assert!(
        cluster.peak_mib(daemon) < CAP_MIB,
        "{} MiB",
        cluster.peak_mib(daemon)
    );
}

/// Sends `start` and then `filler` without end, until the daemon answers. Returns all that it said.
fn send_endlessly(cluster: &Cluster, wire: &str, start: &[u8], filler: &[u8]) -> String {
    let mut socket = TcpStream::connect(cluster.address(DIRECTORY, wire)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(start).unwrap();
    let mut writer = socket.try_clone().unwrap();
    let block = filler.repeat(16_384 / filler.len());
    std::thread::scope(|scope| {
        scope.spawn(move || (0..8192).try_for_each(|_| writer.write_all(&block)));
        let mut said = Vec::new();
        let _ = socket.read_to_end(&mut said);
        let _ = socket.shutdown(Shutdown::Both);
        String::from_utf8_lossy(&said).into()
    })
}

#[test]
fn oversized_and_endless_requests_are_refused_on_every_framing() {
    let cluster = open_cluster();
    let chunked = b"POST /SSSRMAP HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
    let kilobyte_chunk = format!("400\r\n{}\r\n", "x".repeat(1024));
    let cases: [(&str, &[u8], &[u8], &str); 9] = [
        ("basic", b"16777217 ", b"x", "too-large"),
        ("basic", b"", b"9", "too-large"),
        ("basic", b"", b"0", "malformed"),
        ("basic", b"", b" ", "too-large"),
        (
            "http",
            b"POST /service-directory HTTP/1.0\r\nContent-length: 99999999999999999999999\r\n\r\n",
            b"x",
            " 413 ",
        ),
        ("http", b"POST /", b"x", "too-large"),
        (
            "http",
            b"POST /service-directory HTTP/1.0\r\n",
            b"A: b\r\n",
            "too-large",
        ),
        ("sssrmap", chunked, kilobyte_chunk.as_bytes(), " 413 "),
        ("sssrmap", chunked, b"0", "malformed"),
    ];
    for (wire, start, filler, expected) in cases {
        let said = send_endlessly(&cluster, wire, start, filler);
        assert!(
            said.contains(expected),
            "{} on {wire} got {said:?}",
            filler.escape_ascii()
        );
    }
    assert_serves_within_the_cap(&cluster, DIRECTORY);
}

#[test]
fn hostile_xml_is_refused_and_the_connection_lives() {
    let cluster = open_cluster();
    let mut link = cluster.link(EVENTS);
    let event = "<event component='c' msg='m' data='&b;'/>";
    for (request, naming) in [
        (
            format!("<add-event>{}", "<event>".repeat(1_000_000)),
            "nested",
        ),
        (
            format!(
                "<!DOCTYPE a [<!ENTITY a 'aaaa'><!ENTITY b '&a;&a;&a;'>]><add-event>{event}</add-event>"
            ),
            "DOCTYPE",
        ),
        (
            format!(
                "<add-event><event {}/></add-event>",
                (0..200_000)
                    .map(|n| format!("a{n}='' "))
                    .collect::<String>()
            ),
            "a0",
        ),
        (
            format!(
                "<add-event><event><data>{}</data></event></add-event>",
                "&amp;".repeat(500_000)
            ),
            "data",
        ),
        (format!("<{}/>", "n".repeat(1 << 20)), "no command"),
        (
            format!("<add-event>{}", event.replace("&b;", "&#0;")),
            "data",
        ),
    ] {
        let reply = link.ask(&request);
        let message = reply.get("msg").unwrap();
        assert!(
            message.contains(naming) && message.len() < 1000,
            "{request:.60} got {message:.300}"
        );
    }
    assert_serves_within_the_cap(&cluster, EVENTS);
}

#[test]
fn large_requests_that_never_finish_cannot_take_the_share_of_small_ones() {
    let cluster = open_cluster();
    let almost_all = [
        b"16000000 <get-location>".as_slice(),
        &vec![b' '; 15_000_000],
    ]
    .concat();
    let mut links: Vec<Link> = (0..40).map(|_| cluster.link(DIRECTORY)).collect();
    for link in &links {
        let _ = link.socket().write_all(&almost_all);
    }
    assert_eq!(
        Element::parse(links[39].receive().unwrap()).get("type"),
        Some("unavailable")
    );

    cluster.register("pm", &[("meta", &"m".repeat(60_000))]);
    assert_serves_within_the_cap(&cluster, DIRECTORY);
    drop(links);
    let large = format!("<get-info>{}</get-info>", " ".repeat(15_000_000));
    eventually("large requests are taken again", || {
        cluster
            .link(DIRECTORY)
            .try_ask(&large)
            .is_ok_and(|reply| reply.name == "info")
    });
}

#[test]
fn clients_that_never_read_large_replies_cannot_exhaust_memory() {
    let cluster = open_cluster();
    let event = tag(
        "event",
        &[
            ("component", "c"),
            ("msg", "m"),
            ("data", "d"),
            ("body", &"b".repeat(1 << 20)),
        ],
        "",
    );
    cluster.ok(
        EVENTS,
        tag("add-event", &[("echo", "false")], &event.repeat(15)),
    );
    let mut links: Vec<Link> = (0..40).map(|_| cluster.link(EVENTS)).collect();
    for link in &mut links {
        link.send(request("get-event", &[("body", "*")])).unwrap();
        link.socket().peek(&mut [0]).unwrap();
    }
    assert_eq!(
        Element::parse(links[39].receive().unwrap()).get("type"),
        Some("unavailable")
    );
    assert_serves_within_the_cap(&cluster, EVENTS);
}

#[test]
fn requests_that_swell_when_decoded_count_against_the_same_budget() {
    let cluster = open_cluster();
    let stars = |n: usize| {
        tag(
            "event",
            &[
                ("data", &format!("{n}{}", "*a".repeat(30_000))),
                ("syntax", "glob"),
            ],
            "",
        )
    };
    let waiting = |patterns: usize| {
        tag(
            "get-event",
            &[("since", "now"), ("wait", "300")],
            &(0..patterns).map(stars).collect::<String>(),
        )
    };
    cluster.refused(EVENTS, waiting(250), "too-large", "patterns");

    let mut links: Vec<Link> = (0..100).map(|_| cluster.link(EVENTS)).collect();
    for link in &mut links {
        link.send(waiting(2)).unwrap();
        cluster.ok(EVENTS, "<get-info/>");
    }
    assert_eq!(
        Element::parse(links[99].receive().unwrap()).get("type"),
        Some("unavailable")
    );
    assert_serves_within_the_cap(&cluster, EVENTS);
}

#[test]
fn globs_that_would_backtrack_or_expand_without_end_are_answered() {
    let cluster = open_cluster();
    let _subscriber = Subscriber::start(&cluster, "qm");
    let hostile = [
        "*a".repeat(20_000) + "*b*",
        "*".to_owned() + &"?".repeat(30_000) + "b",
        "[0-999999999999999999]".repeat(16) + "b",
    ];
    for glob in &hostile {
        cluster.subscribe("qm", &[("data", glob), ("syntax", "glob")]);
    }
    cluster.publish(["a".repeat(65_000), "1".repeat(65_000)]);
    for glob in &hostile {
        assert_eq!(
            cluster
                .ok(
                    EVENTS,
                    request("get-event", &[("data", glob), ("syntax", "glob")])
                )
                .children,
            []
        );
    }
    assert_eq!(cluster.subscriptions("qm", "matches"), ["0", "0", "0"]);
    let too_many_ranges = [("data", &*"[1-2]".repeat(17)), ("syntax", "glob")];
    cluster.refused(
        EVENTS,
        request("get-event", &too_many_ranges),
        "too-large",
        "data",
    );
}

#[test]
fn a_search_for_many_unanchored_globs_is_answered() {
    let cluster = open_cluster();
    cluster.publish(0..100_000);
    cluster.publish(["box49999y"]);
    let patterns: String = (0..50_000)
        .map(|n| format!("<event data='*x{n}y*' syntax='glob'/>"))
        .collect();
    let found = cluster.ok(EVENTS, tag("get-event", &[], &patterns));
    assert_eq!(found.column("data"), ["box49999y"]);
}

#[test]
fn a_search_that_would_take_minutes_is_cut_short_while_others_are_served() {
    let cluster = open_cluster();
    cluster.publish(0..100_000);
    // These all differ, and have no text that an index could file them under.
    let glob = |n: u32| format!("{n:016b}").replace('0', "?*").replace('1', "??*");
    let patterns: String = (0..50_000)
        .map(|n| format!("<event data='{}' syntax='glob'/>", glob(n)))
        .collect();
    let mut searcher = cluster.link(EVENTS);
    searcher.send(tag("get-event", &[], &patterns)).unwrap();
    cluster.publish(["meanwhile"]);
    assert_eq!(
        cluster
            .ok(EVENTS, request("get-event", &[("data", "meanwhile")]))
            .children
            .len(),
        1
    );
    assert_eq!(
        Element::parse(searcher.receive().unwrap()).get("type"),
        Some("too-large")
    );
}

#[test]
fn silent_and_failed_handshakes_are_closed_and_fill_no_log() {
    let cluster = open_cluster();
    let connect = |wire| Link::connect(cluster.address(DIRECTORY, wire)).unwrap();
    let silent = ["challenge", "ssl"].map(connect);
    for wire in ["challenge", "ssl"].repeat(200) {
        let link = connect(wire);
        link.socket()
            .write_all(b"GET / HTTP/1.1\r\nHost: the wrong wire\r\n\r\n")
            .unwrap();
        link.socket().read_to_end(&mut Vec::new()).unwrap();
    }
    assert_serves_within_the_cap(&cluster, DIRECTORY);
    for link in silent {
        link.socket().read_to_end(&mut Vec::new()).unwrap();
    }
    let log = cluster.log(DIRECTORY);
    assert!(
        log.contains("handshake failed") && log.lines().count() < 20,
        "{log}"
    );
}

#[test]
fn mangled_requests_always_get_a_well_formed_reply() {
    let cluster = open_cluster();
    let cursor = cluster.cursor();
    // These name no host that could be reached, and no mangled location is ever subscribed.
    let seeds = [
        (DIRECTORY, "<add-location exclusive='true'><location component='a' host='[::1]' port='1' ttl='9' meta='é&#10;'/></add-location>".into()),
        (DIRECTORY, "<?xml version='1.0' encoding='latin1'?><del-location><location syntax='glob' host='n[01-9,3]*?'/></del-location>".into()),
        (DIRECTORY, "<!DOCTYPE a><get-locations><location><tier match='false'><![CDATA[x]]>&lt;</tier></location></get-locations>".into()),
        (EVENTS, add_events(&[("producer", "p"), ("batch", "18446744073709551615")], ["é"])),
        (EVENTS, request_with("get-event", &[("since", &cursor), ("limit", "18446744073709551615")], &[("seq", "*")])),
        (EVENTS, request("add-subscription", &[("component", "*"), ("msg", "?"), ("data", "[1-2]"), ("notify", "q"), ("stream", "s")])),
    ];
    let mut random = StdRng::seed_from_u64(3);
    let mut refused = 0;
    let mut links = [DIRECTORY, EVENTS].map(|daemon| cluster.link(daemon));
    for _ in 0..6000 {
        let (daemon, seed) = seeds.choose(&mut random).unwrap();
        let mut bytes = seed.clone().into_bytes();
        for _ in 0..random.random_range(1..3) {
            let at = random.random_range(0..bytes.len() - 4);
            let length = random.random_range(0..4);
            let noise = (0..random.random_range(0..4)).map(|_| {
                *b"<>&'\"/=[]-,*?09 \0\xff\xc3;#!"
                    .choose(&mut random)
                    .unwrap()
            });
            bytes.splice(at..at + length, noise.collect::<Vec<_>>());
        }
        refused += usize::from(links[usize::from(*daemon == EVENTS)].ask(bytes).name == "error");
    }
    assert!((3000..5990).contains(&refused), "{refused} were refused");
}

#[test]
fn more_silent_subscribers_than_open_files_lock_out_nobody() {
    let cluster = Cluster::builder().configure();
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.start_command(
        EVENTS,
        &mut cluster.wrapped_command(EVENTS, &["sh", "-c", r#"ulimit -n 64 && exec "$0" "$@""#]),
    );
    let silent = Subscriber::start(&cluster, "silent");
    silent.answer(Answer::Silence);
    for stream in numbers(0..80) {
        cluster.subscribe("silent", &[("stream", &stream)]);
    }
    let healthy = Subscriber::start(&cluster, "healthy");
    cluster.subscribe("healthy", &[]);
    cluster.publish(["a"]);
    eventually_equal(|| healthy.data(), ["a"]);
    assert_eq!(cluster.subscriptions("healthy", "failures"), ["0"]);
    assert!(!cluster.log(EVENTS).contains("Too many open files"));
}

#[test]
fn a_subscribers_locations_are_stored_once_however_many_streams_it_has() {
    let cluster = Cluster::start();
    cluster.register(
        "qm",
        &[
            ("meta", &"m".repeat(60_000)),
            ("schema_version", &"v".repeat(60_000)),
        ],
    );
    let stream =
        |n| format!("<subscription component='c' msg='m' data='d' notify='qm' stream='{n}'/>");
    cluster.ok(
        EVENTS,
        tag(
            "add-subscription",
            &[],
            &(0..2000).map(stream).collect::<String>(),
        ),
    );
    assert!(
        cluster.peak_mib(EVENTS) < 60,
        "{} MiB",
        cluster.peak_mib(EVENTS)
    );
}
