//! What makes a location valid, and two of them the same.

use sss_schemas::LocationField::*;
use sss_schemas::RefusalKind::Invalid;
use sss_schemas::message::write_list;
use sss_schemas::request::{self, DirectoryRequest};
use sss_schemas::{Field, Location, LocationField, LocationFilter};

use crate::support::*;

fn location(host: &str, protocol: &str) -> Location {
    Location::new("c", host, 7000, protocol).unwrap()
}

#[test]
fn a_missing_protocol_is_the_wire_of_the_request_and_is_not_echoed() {
    let request =
        "<add-location><location component='c' host='H' port='7' sversion='2'/></add-location>";
    let DirectoryRequest::Add(add) = DirectoryRequest::decode(request, "memfrob").unwrap() else {
        panic!()
    };
    let (location, shape) = &add.locations[0];

    assert_eq!(location.protocol(), "memfrob");
    assert_eq!(
        write_list([(location, *shape)]),
        r#"<locations><location component="c" host="H" port="7" schema_version="2"/></locations>"#
    );
}

#[test]
fn component_host_and_port_are_needed() {
    for (fields, missing) in [
        ("host='h' port='1'", "component"),
        ("component='c' port='1'", "host"),
        ("component='c' host='h'", "port"),
    ] {
        assert_refused(
            directory(format!("<add-location><location {fields}/></add-location>")),
            Invalid,
            missing,
        );
    }
}

#[test]
fn what_nobody_could_connect_to_is_invalid() {
    let hosts = [
        "0.0.0.0",
        "::",
        "[::]",
        "0:0::0",
        "::ffff:0.0.0.0",
        "node*",
        "a b",
        "a\r\nOrigin:b",
    ];
    let ports = ["0", "65536", "-1", "1.5", "http"];
    let blanks = [Component, Host, Port, Protocol, SchemaVersion, Tier, Ttl]
        .map(|f| ["", " ", "*", "**"].map(|v| (f, v)));
    let all = hosts
        .map(|host| (Host, host))
        .into_iter()
        .chain(ports.map(|port| (Port, port)));
    for (field, value) in all
        .chain([(Ttl, "0"), (Meta, "\u{1}")])
        .chain(blanks.into_iter().flatten())
    {
        assert_refused(
            location("h", "basic").with(field, value),
            Invalid,
            field.name(),
        );
    }
}

#[test]
fn a_new_location_cannot_be_a_pattern() {
    let add = |rest| {
        directory(format!(
            "<add-location><location component='c' host='h' port='1' {rest}</location></add-location>"
        ))
    };
    assert_refused(add("syntax='glob'>"), Invalid, "syntax");
    assert_refused(add("><meta match='false'/>"), Invalid, "meta");
}

#[test]
fn spelling_does_not_change_a_location() {
    for (one, other) in [
        (
            location("Head1.Example", "BASIC"),
            location("head1.example", "sssbase"),
        ),
        (
            location("[FE80:0::1]", "SSSChallenge"),
            location("fe80::1", "challenge"),
        ),
        (
            location("h", "Pigeon").with(Port, "07000").unwrap(),
            location("h", "pigeon"),
        ),
    ] {
        assert!(
            one.agrees_in_event_fields(&other) && one.has_identity_of(&other),
            "{one:?}"
        );
        assert_eq!(one.identity(), other.identity());
    }
}

#[test]
fn five_fields_identify_a_location() {
    let original = location("h", "basic");
    let identifying = [Component, Host, Port, Protocol, SchemaVersion];
    for field in LocationField::ALL {
        let changed = original.clone().with(*field, "2").unwrap();
        assert_eq!(
            changed.has_identity_of(&original),
            !identifying.contains(field),
            "{field:?}"
        );
        // Released clients refuse an announcement with any other field.
        let is_announced = identifying.contains(field) || [Tier, Ttl, Meta].contains(field);
        assert_eq!(changed.agrees_in_event_fields(&original), !is_announced);
    }
    assert!(
        !original
            .clone()
            .with(Component, "C")
            .unwrap()
            .has_identity_of(&original)
    );
}

#[test]
fn an_ipv6_host_gets_brackets_before_its_port() {
    assert_eq!(location("::1", "ssl").to_string(), "ssl://[::1]:7000");
    assert_eq!(location("[::1]", "ssl").authority(), "[::1]:7000");
    assert_eq!(location("[::1]", "ssl").host(), "::1");
}

#[test]
fn a_missing_or_non_numeric_tier_counts_as_one() {
    assert_eq!(location("h", "basic").tier(), 1);
    assert_eq!(
        ["gold", "0", "10"].map(|tier| location("h", "basic").with(Tier, tier).unwrap().tier()),
        [1, 0, 10]
    );
}

/// Nothing generates the XSD files, so a new field is easily left out of them.
#[test]
fn every_extension_field_is_in_the_xsd_files() {
    let declarations = [
        (
            "element",
            include_str!("../../xsd/extended/directory-fields.xsd"),
        ),
        (
            "attribute",
            include_str!("../../xsd/extended/directory-inbound.xsd"),
        ),
        (
            "attribute",
            include_str!("../../xsd/extended/directory-outbound.xsd"),
        ),
    ];
    for field in &LocationField::ALL[LocationField::BASE.len()..] {
        for (kind, xsd) in declarations {
            let declaration = format!(r#"<xs:{kind} name="{}""#, field.name());
            assert!(
                xsd.contains(&declaration),
                "an XSD file lacks {declaration}"
            );
        }
    }
}

/// A directory of the first release refuses a pattern that names any other field.
#[test]
fn a_filter_names_newer_fields_only_when_asked() {
    let written = |filter| request::get(&[filter]).unwrap();
    let first_release = r#"component="*" host="*" port="*" protocol="*" schema_version="*" tier="*" ttl="*" meta="*""#;
    let all = LocationFilter::all;
    for (filter, more) in [
        (all(), ""),
        (all().including_down(), r#" down="*""#),
        (all().down("fans"), r#" down="fans""#),
        (all().showing(&[User]), r#" user="*""#),
        (all().user(7), r#" user="7""#),
    ] {
        assert_eq!(
            written(filter),
            format!("<get-location><location {first_release}{more}/></get-location>")
        );
    }
}
