//! The service directory's commands.

use sss_tests::*;

#[test]
fn a_reply_holds_the_named_fields_with_the_values_as_registered() {
    let cluster = Cluster::start();
    let given = [
        ("component", "pm"),
        ("host", "Node1"),
        ("port", "7435"),
        ("proto", "SSSChallenge"),
        ("sversion", "1.1"),
    ];
    let echo = cluster.ok(
        DIRECTORY,
        tag("add-locations", &[], &tag("location", &given, "")),
    );
    let canonical = "<location component='pm' host='Node1' port='7435' protocol='SSSChallenge' schema_version='1.1'/>";
    assert_eq!(echo.children, [Element::parse(canonical)]);

    let found = cluster.find(
        "pm",
        &[("host", "NODE1"), ("protocol", "challenge"), ("tier", "**")],
    );
    assert_eq!(
        found.children,
        [Element::parse(
            "<location component='pm' host='Node1' protocol='SSSChallenge'/>"
        )]
    );
}

#[test]
fn a_pattern_with_no_field_lists_everything_without_extensions() {
    let cluster = Cluster::start();
    cluster.register("pm", &[("ttl", "60"), ("meta", "m"), ("tier", "2")]);
    let all = cluster.ok(DIRECTORY, "<get-location><location/></get-location>");
    assert_eq!(all.column("component"), [DIRECTORY, EVENTS, "pm"]);
    assert_eq!(
        all.children[2],
        Element::parse(
            "<location component='pm' host='localhost' port='1' protocol='basic' tier='2'/>"
        )
    );
}

#[test]
fn with_several_patterns_each_location_appears_once_shaped_by_the_first_that_matches() {
    let cluster = Cluster::start();
    cluster.register("a", &[("host", "h1")]);
    cluster.register("b", &[("host", "h1")]);
    // Few patterns are tried in turn, and many go through an index.
    for padding in [0, 50] {
        let unmatched: String = (0..padding)
            .map(|n| format!("<location component='other{n}'/>"))
            .collect();
        let patterns = format!(
            "{unmatched}<location component='a' port='*'/><location host='h1'/><location component='b'/>"
        );
        let expected = Element::parse(
            "<locations><location component='a' port='1'/><location host='h1'/></locations>",
        );
        assert_eq!(
            cluster.ok(DIRECTORY, tag("get-location", &[], &patterns)),
            expected
        );
    }
}

#[test]
fn five_fields_identify_a_location() {
    let cluster = Cluster::start();
    cluster.register("pm", &[]);
    cluster.register(
        "pm",
        &[
            ("host", "LOCALHOST"),
            ("port", "01"),
            ("protocol", "sssbase"),
            ("tier", "5"),
        ],
    );
    assert_eq!(cluster.find("pm", &[("tier", "*")]).column("tier"), ["5"]);
    for field in [
        ("host", "other"),
        ("port", "2"),
        ("protocol", "carrier-pigeon"),
        ("schema_version", "2"),
    ] {
        cluster.register("pm", &[field]);
    }
    assert_eq!(cluster.find("pm", &[]).children.len(), 5);
    assert_eq!(cluster.find("PM", &[]).children.len(), 0);
}

#[test]
fn a_missing_protocol_is_the_wire_of_the_request() {
    let cluster = Cluster::builder().wires(&["challenge", "basic"]).start();
    let mut link = Link::connect(cluster.address(DIRECTORY, "basic")).unwrap();
    let echo = link.ask(request(
        "add-location",
        &[("component", "pm"), ("host", "h"), ("port", "9")],
    ));
    assert_eq!(echo.children[0].get("protocol"), None);
    assert_eq!(
        cluster.find("pm", &[("protocol", "*")]).column("protocol"),
        ["basic"]
    );
}

#[test]
fn a_bad_location_is_refused_by_name_and_fails_the_whole_request() {
    let cluster = Cluster::start();
    let good = [("component", "pm"), ("host", "h"), ("port", "1")];
    let hosts = [
        "0.0.0.0",
        "::",
        "[::]",
        "0:0:0:0:0:0:0:0",
        "::ffff:0.0.0.0",
        "*",
        "**",
        "",
        "a b",
    ]
    .map(|host| ("host", host));
    let ports = ["0", "65536", "-1", "http", "", "*"].map(|port| ("port", port));
    let others = [
        ("component", ""),
        ("component", "*"),
        ("protocol", ""),
        ("ttl", "0"),
        ("ttl", "soon"),
        ("prot", "basic"),
    ];
    for field in hosts.into_iter().chain(ports).chain(others) {
        let both =
            tag("location", &good, "") + &tag("location", &with_defaults(&good, &[field]), "");
        cluster.refused(
            DIRECTORY,
            tag("add-location", &[], &both),
            "invalid",
            field.0,
        );
    }
    for missing in 0..good.len() {
        let rest = [&good[..missing], &good[missing + 1..]].concat();
        cluster.refused(
            DIRECTORY,
            request("add-location", &rest),
            "invalid",
            good[missing].0,
        );
    }
    assert_eq!(cluster.find("pm", &[]).children, []);
}

#[test]
fn a_delete_returns_what_it_removed_and_passes_over_static_locations() {
    let cluster = Cluster::start();
    cluster.register("a", &[]);
    cluster.register("b", &[]);
    assert_eq!(
        cluster
            .ok(DIRECTORY, request("del-location", &[("component", "")]))
            .children,
        []
    );
    cluster.refused(
        DIRECTORY,
        request("del-location", &[]),
        "invalid",
        "del-location",
    );
    cluster.refused(
        DIRECTORY,
        request("del-location", &[("syntax", "glob")]),
        "invalid",
        "del-location",
    );
    cluster.refused(
        DIRECTORY,
        request_with("del-location", &[("host", "x")], &[("component", "*")]),
        "invalid",
        "host",
    );

    assert_eq!(
        cluster
            .ok(DIRECTORY, request("del-location", &[("component", "*")]))
            .column("component"),
        ["a", "b"]
    );
    assert_eq!(
        cluster.find("*", &[]).column("component"),
        [DIRECTORY, EVENTS]
    );
}

#[test]
fn registering_a_static_location_leaves_it_listed_once() {
    let cluster = Cluster::start();
    let address = cluster.address(EVENTS, "challenge");
    let host = address.ip().to_string();
    let port = address.port().to_string();
    let own = [
        ("component", EVENTS),
        ("host", &host),
        ("port", &port),
        ("protocol", "challenge"),
    ];
    cluster.ok(DIRECTORY, request("add-location", &own));
    assert_eq!(cluster.find(EVENTS, &[]).children.len(), 1);
    for (field, advice) in [
        ("meta", "set its meta in sss.conf"),
        ("down", "cannot be down"),
    ] {
        let changed = request("add-location", &with_defaults(&own, &[(field, "x")]));
        cluster.refused(DIRECTORY, changed, "conflict", advice);
    }
}

#[test]
fn an_exclusive_location_tolerates_only_itself() {
    let cluster = Cluster::start();
    let add = |host| {
        request_with(
            "add-location",
            &[("exclusive", "true")],
            &[("component", "qm"), ("host", host), ("port", "1")],
        )
    };
    cluster.ok(DIRECTORY, add("head1"));
    cluster.ok(DIRECTORY, add("HEAD1"));
    cluster.refused(DIRECTORY, add("head2"), "conflict", "head1");
    cluster.refused(
        DIRECTORY,
        add("head2").replace("'qm'", "'event-manager'"),
        "conflict",
        EVENTS,
    );
}

#[test]
fn an_exclusive_holder_renews_beside_a_plain_registration_also_after_a_restart() {
    let cluster = Cluster::start();
    let hold = |host| {
        let location = [
            ("component", "pm"),
            ("host", host),
            ("port", "1"),
            ("ttl", "600"),
        ];
        request_with("add-location", &[("exclusive", "true")], &location)
    };
    cluster.ok(DIRECTORY, hold("holder"));
    cluster.register(
        "pm",
        &[("host", "plain"), ("protocol", "challenge"), ("ttl", "600")],
    );
    for _ in 0..2 {
        cluster.ok(DIRECTORY, hold("holder"));
        cluster.refused(DIRECTORY, hold("plain"), "conflict", "pm");
        cluster.refused(DIRECTORY, hold("rival"), "conflict", "pm");
        cluster.restart(DIRECTORY);
    }
}

#[test]
fn of_many_rivals_for_an_exclusive_name_exactly_one_wins() {
    let cluster = Cluster::start();
    let mut links: Vec<Link> = (0..32).map(|_| cluster.link(DIRECTORY)).collect();
    // Stopping the daemon puts all the requests in one group commit.
    cluster.signal(DIRECTORY, Signal::STOP);
    for (port, link) in (1..).zip(&mut links) {
        let location = [
            ("component", "qm"),
            ("host", "h"),
            ("port", &format!("{port}")),
        ];
        link.send(request_with(
            "add-location",
            &[("exclusive", "true")],
            &location,
        ))
        .unwrap();
    }
    cluster.signal(DIRECTORY, Signal::CONT);
    let winners = links
        .iter_mut()
        .map(|link| Element::parse(link.receive().unwrap()))
        .filter(|reply| reply.name == "locations");
    assert_eq!(
        (winners.count(), cluster.find("qm", &[]).children.len()),
        (1, 1)
    );
}

#[test]
fn each_change_is_announced_with_its_location_and_a_renewal_is_not() {
    let cluster = Cluster::start();
    let meta = "rack <7>\n\t\"east\" & é";
    for _ in 0..3 {
        cluster.register("pm", &[("ttl", "600")]);
    }
    cluster.register("pm", &[("ttl", "600"), ("meta", meta)]);
    assert_eq!(cluster.find("pm", &[("meta", "*")]).column("meta"), [meta]);
    cluster.ok(DIRECTORY, request("del-location", &[("component", "pm")]));
    cluster.register("pm", &[("ttl", "1")]);

    let expected = [
        "location-added",
        "location-changed",
        "location-removed",
        "location-added",
        "location-expired",
    ];
    eventually_equal(|| cluster.announcements("pm"), expected);
    assert_eq!(cluster.find("pm", &[]).children, []);
    let removal = cluster.ok(
        EVENTS,
        request("get-event", &[("msg", "location-removed"), ("body", "*")]),
    );
    assert_eq!(
        Element::parse(&removal.column("body")[0]).get("meta"),
        Some(meta)
    );
}

#[test]
fn a_renewal_can_ask_whether_the_location_was_new() {
    let cluster = Cluster::start();
    let add = request_with(
        "add-location",
        &[("count_new", "true")],
        &[("component", "pm"), ("host", "h"), ("port", "1")],
    );
    assert_eq!(cluster.ok(DIRECTORY, &add).get("new"), Some("1"));
    assert_eq!(cluster.ok(DIRECTORY, &add).get("new"), Some("0"));
}

#[test]
fn globs_and_long_listings_work_on_thousands_of_locations() {
    let cluster = Cluster::start();
    let nodes: String = (0..3000)
        .map(|n| format!("<location component='agent' host='Node{n:04}' port='1'/>"))
        .collect();
    cluster.ok(DIRECTORY, tag("add-location", &[], &nodes));
    let count = |host| {
        cluster
            .find("agent", &[("host", host), ("syntax", "glob")])
            .children
            .len()
    };
    assert_eq!(
        [
            count("node[0001-0128,2999-4000]"),
            count("NODE00?0"),
            count("node[1-128]"),
            count("*")
        ],
        [129, 10, 0, 3000]
    );

    let removed = cluster.ok(
        DIRECTORY,
        request(
            "del-location",
            &[("host", "node[0000-1999]"), ("syntax", "glob")],
        ),
    );
    assert_eq!((removed.children.len(), count("*")), (2000, 1000));
    eventually_equal(|| cluster.announcements("agent").len(), 5000);
}

#[test]
fn both_daemons_describe_themselves_and_refuse_each_others_commands() {
    let cluster = Cluster::start();
    for (daemon, extension, foreign) in [
        (DIRECTORY, "ttl", "get-event"),
        (EVENTS, "stream", "get-location"),
    ] {
        let info = cluster.ok(daemon, "<get-info/>");
        assert_eq!(
            (info.get("component"), info.get("version")),
            (Some(daemon), Some(env!("CARGO_PKG_VERSION")))
        );
        assert!(
            info.attributes["extensions"]
                .split(' ')
                .any(|name| name == extension)
        );
        cluster.refused(daemon, request(foreign, &[]), "unknown-command", foreign);
    }
}

#[test]
fn a_delete_that_races_a_replacement_removes_only_what_matches_then() {
    for (old, new, pattern, left) in [
        (("tier", "1"), ("tier", "2"), ("tier", "1"), 1),
        (("tier", "1"), ("tier", "2"), ("host", "h"), 0),
        (("down", "no disk"), ("tier", "1"), ("down", "no disk"), 1),
        (("down", "a"), ("down", "b"), ("down", "a"), 1),
        (("down", "a"), ("down", "b"), ("host", "h"), 0),
    ] {
        let (cluster, disk) = Shim::cluster(DIRECTORY);
        cluster.register("pm", &[("host", "h"), old]);
        eventually("it is announced", || {
            !cluster.announcements("pm").is_empty()
        });
        disk.set_stalled(true);
        let mut adding = cluster.link(DIRECTORY);
        let mut deleting = cluster.link(DIRECTORY);
        let replacement = [
            ("component", "pm"),
            ("host", "h"),
            ("port", "1"),
            ("protocol", "basic"),
            new,
        ];
        // One thread serves all connections, so by each later reply it has read the earlier
        // request.
        for (link, request) in [
            (&mut adding, request("add-location", &replacement)),
            (&mut deleting, request("del-location", &[pattern])),
        ] {
            link.send(request).unwrap();
            cluster.ok(DIRECTORY, "<get-info/>");
        }
        disk.set_stalled(false);
        assert_eq!(
            Element::parse(deleting.receive().unwrap()).children.len(),
            1 - left
        );
        let all = request("del-location", &[("component", "pm")]);
        assert_eq!(cluster.ok(DIRECTORY, all).children.len(), left);
    }
}
