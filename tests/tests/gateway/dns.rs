use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::RecordType::{self, A, AAAA, ANY, AXFR, SOA, SRV, TXT};
use hickory_proto::rr::{DNSClass, Name};
use serde_json::json;
use sss_tests::*;

fn query(name: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(
        Name::from_ascii(format!("{name}.")).unwrap(),
        kind,
    ));
    message
}

fn socket_to(gateway: &Gateway) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(gateway.dns).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

/// The next answer, and its size.
fn receive(socket: &UdpSocket) -> (Message, usize) {
    let mut bytes = vec![0; 65_536];
    let size = socket.recv(&mut bytes).unwrap();
    (Message::from_vec(&bytes[..size]).unwrap(), size)
}

fn over_udp(gateway: &Gateway, query: &Message) -> (Message, usize) {
    let socket = socket_to(gateway);
    socket.send(&query.to_vec().unwrap()).unwrap();
    receive(&socket)
}

/// Sends all the queries before it reads an answer.
fn over_tcp<const N: usize>(gateway: &Gateway, queries: [Message; N]) -> [Message; N] {
    let mut socket = TcpStream::connect(gateway.dns).unwrap();
    for query in &queries {
        let bytes = query.to_vec().unwrap();
        socket
            .write_all(&(bytes.len() as u16).to_be_bytes())
            .unwrap();
        socket.write_all(&bytes).unwrap();
    }
    queries.map(|_| {
        let mut length = [0; 2];
        socket.read_exact(&mut length).unwrap();
        let mut bytes = vec![0; u16::from_be_bytes(length).into()];
        socket.read_exact(&mut bytes).unwrap();
        Message::from_vec(&bytes).unwrap()
    })
}

fn ask(gateway: &Gateway, name: &str, kind: RecordType) -> Message {
    over_udp(gateway, &query(name, kind)).0
}

fn records(gateway: &Gateway, name: &str, kind: RecordType) -> Vec<String> {
    let answers = ask(gateway, name, kind).answers;
    let mut texts: Vec<String> = answers
        .iter()
        .map(|record| record.data.to_string())
        .collect();
    texts.sort();
    texts
}

#[test]
fn a_name_has_the_lowest_tier_that_is_up_and_every_target_resolves() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    for (component, host, tier) in [
        ("nfs", "192.0.2.1", "1"),
        ("NFS", "2001:db8::1", "1"),
        ("nfs", "192.0.2.2", "2"),
        ("nfs", "localhost", "3"),
    ] {
        cluster.register(component, &[("host", host), ("tier", tier)]);
    }
    cluster.register("nfs", &[("host", "192.0.2.1"), ("protocol", "http")]);
    eventually_equal(
        || records(&gateway, "_nfs._tcp.sss", SRV),
        [
            "1 1 1 192-0-2-1.host.sss.",
            "1 1 1 2001-db8-0-0-0-0-0-1.host.sss.",
            "2 1 1 192-0-2-2.host.sss.",
            "3 1 1 localhost.host.sss.",
        ],
    );
    assert_eq!(ask(&gateway, "_nfs._tcp.sss", SRV).additionals.len(), 5);
    assert_eq!(records(&gateway, "192-0-2-2.host.sss", A), ["192.0.2.2"]);
    assert_eq!(records(&gateway, "localhost.host.sss", AAAA), ["::1"]);
    assert_eq!(records(&gateway, "nfs.sss", AAAA), ["2001:db8::1"]);
    assert_eq!(records(&gateway, "nfs.sss", ANY), ["192.0.2.1"]);

    let answer = ask(&gateway, "nFs.SsS", A);
    assert!(answer.metadata.authoritative && !answer.metadata.recursion_available);
    assert_eq!(answer.answers.len(), 1);
    assert_eq!(answer.answers[0].ttl, 5);
    assert_eq!(answer.queries[0].name().to_ascii(), "nFs.SsS.");

    output(
        cluster
            .ctl()
            .args(["add-maintenance", "192.0.2.1", "--reason", "fans"]),
    );
    cluster.register("NFS", &[("host", "2001:db8::1"), ("down", "hung")]);
    eventually_equal(|| records(&gateway, "nfs.sss", A), ["192.0.2.2"]);
}

#[test]
fn what_is_missing_or_not_served_gets_the_right_code() {
    use ResponseCode::*;
    let cluster = Cluster::start();
    for component in ["web.prod", &"x".repeat(64), "a..b"] {
        cluster.register(component, &[("host", "192.0.2.1"), ("tier", "-3")]);
    }
    cluster.register("web.prod", &[("host", "192.0.2.2"), ("tier", "99999")]);
    let gateway = cluster.start_gateway(
        cluster
            .gateway_command(&[])
            .args(["--zone", "Svc.example."]),
    );
    eventually_equal(
        || records(&gateway, "_web.prod._tcp.svc.example", SRV),
        [
            "0 1 1 192-0-2-1.host.svc.example.",
            "65535 1 1 192-0-2-2.host.svc.example.",
        ],
    );
    for (name, kind, code, answers, authorities) in [
        ("web.prod.svc.example", A, NoError, 1, 0),
        ("web.prod.svc.example", TXT, NoError, 0, 1),
        ("prod.svc.example", A, NoError, 0, 1),
        ("_tcp.svc.example", A, NoError, 0, 1),
        ("svc.example", SOA, NoError, 1, 0),
        ("web.svc.example", A, NXDomain, 0, 1),
        ("xsvc.example", A, Refused, 0, 0),
        ("example", SOA, Refused, 0, 0),
        ("svc.example", AXFR, Refused, 0, 0),
    ] {
        let answer = ask(&gateway, name, kind);
        let got = (
            answer.metadata.response_code,
            answer.answers.len(),
            answer.authorities.len(),
        );
        assert_eq!(got, (code, answers, authorities), "{name} {kind}");
    }
    let code_after = |change: fn(&mut Message)| {
        let mut odd = query("svc.example", SOA);
        change(&mut odd);
        u16::from(over_udp(&gateway, &odd).0.metadata.response_code)
    };
    assert_eq!(
        code_after(|odd| odd.metadata.op_code = OpCode::Update),
        u16::from(NotImp)
    );
    assert_eq!(code_after(|odd| odd.queries.clear()), u16::from(FormErr));
    assert_eq!(
        code_after(|odd| _ = odd.queries[0].set_query_class(DNSClass::CH)),
        u16::from(Refused)
    );
    assert_eq!(
        code_after(|odd| _ = odd.edns.insert(Edns::new()).set_version(1)),
        u16::from(BADVERS)
    );
}

#[test]
fn answers_and_rubbish_get_no_answer_and_damaged_queries_do_no_harm() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let socket = socket_to(&gateway);
    let mut answer = query("sss", SOA);
    answer.metadata.message_type = MessageType::Response;
    let good = query("_service-directory._tcp.sss", SRV);
    for bytes in [
        vec![],
        vec![0; 5],
        answer.to_vec().unwrap(),
        good.to_vec().unwrap(),
    ] {
        socket.send(&bytes).unwrap();
    }
    assert_eq!(receive(&socket).0.queries, good.queries);
    let whole = good.to_vec().unwrap();
    for offset in 4..whole.len() {
        for byte in [0, 1, 0x3f, 0xc0, 0xff] {
            let mut damaged = whole.clone();
            damaged[offset] = byte;
            socket.send(&damaged).unwrap();
            assert!(receive(&socket).1 <= 512);
        }
    }
}

#[test]
fn udp_is_bounded_and_tcp_has_the_rest() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let at = |component, n: usize| json!({"component": component, "host": format!("10.0.{}.{}", n / 250, n % 250), "port": 1});
    let sizes = [("few", 10), ("many", 300), ("all", 5000)];
    let locations = sizes
        .iter()
        .flat_map(|(name, count)| (0..*count).map(move |n| at(name, n)));
    assert_eq!(
        gateway
            .call("POST /v1/locations", json!(Vec::from_iter(locations)))
            .0,
        201
    );
    eventually("the zone has the last", || {
        !records(&gateway, "10-0-19-249.host.sss", A).is_empty()
    });

    for (name, kind) in [("many.sss", A), ("all.sss", ANY), ("_all._tcp.sss", SRV)] {
        let mut message = query(name, kind);
        let (plain, size) = over_udp(&gateway, &message);
        assert!(plain.metadata.truncation && size <= 512, "{size}");
        message.edns.insert(Edns::new()).set_max_payload(65_000);
        let (extended, size) = over_udp(&gateway, &message);
        assert!(
            extended.metadata.truncation && (513..=1232).contains(&size),
            "{size}"
        );
        assert!(extended.edns.is_some());
    }
    // Addresses that do not fit beside the answer are no reason to ask again.
    let few = ask(&gateway, "_few._tcp.sss", SRV);
    assert_eq!((few.metadata.truncation, few.answers.len()), (false, 10));

    let queries = [
        query("many.sss", A),
        query("_many._tcp.sss", SRV),
        query("all.sss", A),
    ];
    let answers = over_tcp(&gateway, queries);
    assert!(answers.iter().all(|answer| !answer.metadata.truncation));
    let [many, services, all] = answers.map(|answer| answer.answers.len());
    assert_eq!([many, services], [300, 300]);
    assert!((2500..5000).contains(&all), "{all}");
}

#[test]
fn it_fails_until_it_has_a_list_follows_without_events_and_outlasts_the_directory() {
    let cluster = Cluster::builder().configure();
    let gateway = cluster.gateway();
    let code = || ask(&gateway, "nfs.sss", A).metadata.response_code;
    assert_eq!(code(), ResponseCode::ServFail);
    cluster.start_daemon(DIRECTORY, &[]);
    eventually_equal(code, ResponseCode::NXDomain);
    cluster.register("nfs", &[("host", "192.0.2.1")]);
    eventually_equal(|| records(&gateway, "nfs.sss", A), ["192.0.2.1"]);

    cluster.kill(DIRECTORY);
    eventually("it has noticed", || {
        gateway.metric("sss_gateway_zone_age_seconds") >= 2.0
    });
    assert_eq!(records(&gateway, "nfs.sss", A), ["192.0.2.1"]);
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.ok(DIRECTORY, request("del-location", &[("component", "nfs")]));
    eventually_equal(code, ResponseCode::NXDomain);
}
