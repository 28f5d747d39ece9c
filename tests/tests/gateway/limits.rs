use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;
use sss_tests::*;

use crate::routes::gzip;
use crate::streams::Stream;
use crate::{HOT, assert_problem};

const MIB: usize = 1 << 20;
/// This limit on open files leaves 96 connections, of which 84 may have a token, and 48 streams.
const FEW_FILES: [&str; 4] = ["sh", "-c", r#"ulimit -n 128 && exec "$@""#, "sh"];

/// A connection on which the head of a POST has been sent.
fn start_post(gateway: &Gateway, framing: &str) -> TcpStream {
    let mut socket = gateway.connect();
    let authorization = gateway.authorization();
    write!(
        socket,
        "POST /v1/events HTTP/1.1\r\n{authorization}\r\n{framing}\r\n\r\n"
    )
    .unwrap();
    socket
}

#[test]
fn a_body_past_the_limit_is_refused_however_it_comes() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let announced = start_post(
        &gateway,
        "Content-Length: 99999999999\r\nExpect: 100-continue",
    );
    assert_eq!(HttpReply::read(announced).status, 413);

    let mut chunked = start_post(&gateway, "Transfer-Encoding: chunked");
    let chunk = format!("{MIB:x}\r\n{}\r\n", " ".repeat(MIB));
    chunked.write_all(chunk.repeat(17).as_bytes()).unwrap();
    assert_eq!(HttpReply::read(chunked).status, 413);

    let bomb = gzip(&vec![b' '; MIB]).repeat(1000);
    let reply = gateway.send("POST /v1/events", &[&gateway.authorization()], &bomb);
    assert_problem((reply.status, reply.json()), 413, "16 MiB");
    for bytes in [33_000, 100_000] {
        let padding = format!("Padding: {}", "x".repeat(bytes));
        assert_eq!(gateway.send("GET /v1/events", &[&padding], b"").status, 431);
    }

    let job = json!({"jobid": 1, "state": "FAILED", "script": "#".repeat(5 * MIB)});
    assert_eq!(gateway.call("POST /v1/from/slurm", job).0, 201);
}

#[test]
fn a_client_that_sends_its_whole_body_first_still_reads_why_it_was_refused() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    assert_eq!(
        gateway
            .send("POST /v1/events", &[], &vec![b' '; 8 * MIB])
            .status,
        401
    );
}

#[test]
fn slow_clients_are_cut_off_and_a_body_that_is_cut_stores_nothing() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let mut silent = gateway.connect();
    let mut in_head = gateway.connect();
    in_head.write_all(b"POST /v1/events HTTP/1.1\r\nA").unwrap();
    let [in_body, gone] = [(); 2].map(|()| {
        let mut socket = start_post(&gateway, "Content-Length: 1000");
        socket.write_all(HOT.as_bytes()).unwrap();
        socket
    });
    drop(gone);
    let mut idle_dns = TcpStream::connect(gateway.dns).unwrap();
    idle_dns.set_read_timeout(Some(DEADLINE)).unwrap();

    assert_eq!(HttpReply::read(in_body).status, 408);
    for socket in [&mut silent, &mut in_head, &mut idle_dns] {
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(cluster.cached(&[]).children, []);
}

#[test]
fn large_bodies_in_hand_refuse_more_of_their_kind_but_no_small_one() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let large = format!("[{}]", " ".repeat(10 * MIB));
    let unfinished = vec![b' '; 15 * MIB];
    let mut held = Vec::new();
    eventually("there is no room", || {
        // One of these may itself be the one that finds no room.
        let mut socket = start_post(&gateway, &format!("Content-Length: {}", 16 * MIB));
        let _ = socket.write_all(&unfinished);
        held.push(socket);
        // Each would be cut off after a long pause.
        for socket in &mut held {
            let _ = socket.write_all(b" ");
        }
        gateway.call("POST /v1/events", &large).0 == 503
    });
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);
    drop(held);
    eventually_equal(|| gateway.call("POST /v1/events", &large).0, 201);
}

#[test]
fn idle_strangers_shut_nobody_out_and_clients_past_a_limit_are_told_so() {
    let cluster = Cluster::start();
    let gateway = cluster.start_gateway(&mut cluster.gateway_command(&FEW_FILES));
    let mut streams: Vec<_> = (0..48)
        .map(|_| Stream::open(&gateway, "component=nsm"))
        .collect();
    assert_problem(
        gateway.call("GET /v1/events?wait=1", ""),
        503,
        "live streams",
    );

    let strangers: Vec<_> = (0..300).map(|_| gateway.connect()).collect();
    assert_eq!(gateway.call("POST /v1/events", HOT).0, 201);
    for stream in &mut streams {
        assert_eq!(stream.take(1), ["node7"]);
    }
    drop(strangers);

    let mut posting = Vec::new();
    eventually("all connections with a token are taken", || {
        posting.extend((0..10).map(|_| start_post(&gateway, "Content-Length: 9")));
        let (status, problem) = gateway.call("GET /v1/events?limit=1", "");
        status == 503 && problem.to_string().contains("as many connections")
    });
    drop(posting);
    eventually_equal(|| gateway.call("POST /v1/events", HOT).0, 201);
}

#[test]
#[ignore = "takes over half a minute"]
fn a_client_that_never_reads_is_cut_off() {
    let cluster = Cluster::start();
    let gateway = cluster.gateway();
    let _stream = Stream::open(&gateway, "component=nsm");
    let event = json!({"component": "nsm", "msg": "m", "data": "d", "body": "x".repeat(MIB)});
    for _ in 0..20 {
        assert_eq!(gateway.call("POST /v1/events", &event).0, 201);
    }
    eventually_equal(|| gateway.metric("sss_gateway_streams"), 0.0);
}
