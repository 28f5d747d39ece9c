//! The protocol reference says what the product does.

use sss_tests::*;
use sss_wire::Location;
use sss_wire::wire::{Framing, HttpFraming, LengthFraming};

const REFERENCE: &str = include_str!("../../../docs/protocol.md");

#[test]
fn every_example_gets_its_reply() {
    let cluster = Cluster::start();
    let mut played = 0;
    for (request, expected) in REFERENCE.lines().zip(REFERENCE.lines().skip(1)) {
        let (daemon, request) = match request.split_at_checked(3) {
            Some(("D> ", request)) => (DIRECTORY, request),
            Some(("E> ", request)) => (EVENTS, request),
            _ => continue,
        };
        let mut link = cluster.link(daemon);
        link.send(request).unwrap();
        let reply = String::from_utf8(link.receive().unwrap()).unwrap();
        let expected = expected.strip_prefix("<- ").unwrap();
        let fits = expected
            .split_once('…')
            .map_or(reply == expected, |(start, end)| {
                reply.starts_with(start) && reply.ends_with(end)
            });
        assert!(fits, "{request} got {reply}");
        played += 1;
    }
    assert_eq!(played, REFERENCE.matches("\n<- ").count());
    assert!(played > 0);
}

#[test]
fn the_test_vectors_are_what_the_wires_write() {
    let location = Location::new("pm", "head1", 7000, "http").unwrap();
    let framings: [(&str, Box<dyn Framing>); 5] = [
        ("`basic`", Box::new(LengthFraming::default())),
        ("`memfrob`", Box::new(LengthFraming::memfrob())),
        ("`http`", Box::new(HttpFraming::client(&location))),
        (
            "`sssrmap`",
            Box::new(HttpFraming::sssrmap_client(&location, false)),
        ),
        (
            "`sssrmap`, chunked",
            Box::new(HttpFraming::sssrmap_client(&location, true)),
        ),
    ];
    for (wire, mut framing) in framings {
        let message = "<é/>".as_bytes();
        let mut bytes = Vec::new();
        framing.begin(message.len(), &mut bytes);
        framing.encode(message, &mut bytes);
        framing.end(&mut bytes);
        let row = format!("| {wire} | `{}` |", bytes.escape_ascii());
        assert!(REFERENCE.contains(&row), "the reference lacks {row}");
    }
}
