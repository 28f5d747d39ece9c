//! Publishing events, and reading the cache.

use sss_tests::*;

const EVENT: [(&str, &str); 3] = [("component", "nsm"), ("msg", "m"), ("data", "d")];

#[test]
fn a_time_is_kept_as_it_is_and_a_missing_one_is_filled_in() {
    let cluster = Cluster::start();
    let kept = cluster.ok(
        EVENTS,
        request(
            "add-event",
            &with_defaults(&EVENT, &[("time", "teatime\n")]),
        ),
    );
    let filled = cluster
        .ok(EVENTS, request("add-event", &EVENT))
        .column("time")
        .remove(0);
    assert_eq!(kept.column("time"), ["teatime\n"]);
    assert_eq!(
        filled.replace(|c: char| c.is_ascii_digit(), "0"),
        "0000-00-00T00:00:00.000Z"
    );

    let stored = cluster.ok(
        EVENTS,
        request(
            "get-event",
            &[("time", "*"), ("seq", "*"), ("received", "*")],
        ),
    );
    assert_eq!(stored.column("time"), ["teatime\n", &filled]);
    assert_eq!(
        (stored.column("seq"), &stored.column("received")[1]),
        (numbers([1, 2]), &filled)
    );
}

#[test]
fn a_bad_event_fails_the_whole_request() {
    let cluster = Cluster::start();
    let long = "x".repeat(65_537);
    let longer = "x".repeat((1 << 20) + 1);
    for (field, kind, naming) in [
        (("component", EVENTS), "forbidden", EVENTS),
        (("seq", "7"), "invalid", "seq"),
        (("dta", "x"), "invalid", "dta"),
        (("msg", &long), "too-large", "msg"),
        (("body", &longer), "too-large", "body"),
    ] {
        let both = tag("event", &EVENT, "") + &tag("event", &with_defaults(&EVENT, &[field]), "");
        cluster.refused(EVENTS, tag("add-event", &[], &both), kind, naming);
    }
    cluster.refused(EVENTS, request("add-event", &EVENT[..2]), "invalid", "data");
    assert_eq!(cluster.cached(&[]).children, []);
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &with_defaults(&EVENT, &[("msg", &long[1..]), ("body", &longer[1..])]),
        ),
    );
}

#[test]
fn the_reply_has_the_form_of_the_request() {
    let cluster = Cluster::start();
    let mut link = cluster.link(EVENTS);
    let mut ask = |request: &str| {
        link.send(request)
            .and_then(|()| link.receive())
            .map(String::from_utf8)
            .unwrap()
            .unwrap()
    };
    assert_eq!(ask(&add_events(&[("echo", "false")], ["a"])), "<events/>");

    let fields = "<component>c</component><msg>m</msg><data>a&lt;b</data><time>t</time>";
    assert_eq!(
        ask(&format!("<add-events><event>{fields}</event></add-events>")),
        format!("<events><event>{fields}</event></events>")
    );
    let query =
        "<get-event><event><component>c</component><data match='false'/></event></get-event>";
    assert_eq!(
        ask(query),
        "<events><event><component>c</component><data>a&lt;b</data></event></events>"
    );

    let older = tag(
        "event-manager-requests",
        &[],
        &tag("event", &EVENT, "").repeat(2),
    );
    assert_eq!(
        ask(&older),
        "<event-manager-responses><event-ok/><event-ok/></event-manager-responses>"
    );
}

#[test]
fn a_batch_is_stored_once_even_across_a_restart_and_cannot_skip() {
    let cluster = Cluster::start();
    let batch = |producer, number| {
        add_events(
            &[("producer", producer), ("batch", number)],
            [format!("{producer}{number}")],
        )
    };
    for (producer, number) in [("p", "1"), ("p", "1"), ("q", "1"), ("p", "2"), ("p", "1")] {
        assert_eq!(
            cluster.ok(EVENTS, batch(producer, number)).children.len(),
            1
        );
    }
    cluster.restart(EVENTS);
    cluster.ok(EVENTS, batch("p", "2"));
    cluster.refused(EVENTS, batch("p", "4"), "invalid", "batch");
    cluster.refused(
        EVENTS,
        add_events(&[("producer", "p")], ["x"]),
        "invalid",
        "batch",
    );
    cluster.ok(EVENTS, batch("p", "3"));
    assert_eq!(cluster.cached(&[]).column("data"), ["p1", "q1", "p2", "p3"]);
}

#[test]
fn copies_of_a_batch_that_arrive_together_are_stored_once() {
    let cluster = Cluster::start();
    let mut links: Vec<Link> = (0..8).map(|_| cluster.link(EVENTS)).collect();
    cluster.signal(EVENTS, Signal::STOP);
    for link in &mut links {
        link.send(add_events(&[("producer", "p"), ("batch", "1")], ["a"]))
            .unwrap();
    }
    cluster.signal(EVENTS, Signal::CONT);
    assert!(
        links
            .iter_mut()
            .all(|link| link.receive().unwrap().starts_with(b"<events>"))
    );
    assert_eq!(cluster.cached(&[]).column("data"), ["a"]);
}

#[test]
fn a_plain_query_gets_no_extension() {
    let cluster = Cluster::start();
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &with_defaults(&EVENT, &[("time", "t"), ("body", "b")]),
        ),
    );
    let expected =
        Element::parse("<events><event component='nsm' msg='m' data='d' time='t'/></events>");
    assert_eq!(cluster.ok(EVENTS, request("get-event", &[])), expected);
}

#[test]
fn pages_cover_the_cache_once_and_say_when_more_match() {
    let cluster = Cluster::start();
    cluster.publish(0..9000);
    cluster.ok(
        EVENTS,
        request(
            "add-event",
            &with_defaults(&EVENT, &[("component", "other")]),
        ),
    );
    let mut since = "start".to_owned();
    let mut seen = Vec::new();
    let mut more = Vec::new();
    for _ in 0..4 {
        let page = cluster.cached(&[("since", &since), ("limit", "3000")]);
        seen.extend(page.column("data"));
        more.push(page.get("more").is_some());
        since = page.attributes["cursor"].clone();
    }
    assert_eq!(
        (seen, more),
        (numbers(0..9000), vec![true, true, false, false])
    );
    assert_eq!(since, cluster.cursor());
}

#[test]
fn a_result_past_16_mib_is_refused_whole_and_can_be_paged() {
    let cluster = Cluster::start();
    let body = "b".repeat(1 << 20);
    for _ in 0..17 {
        cluster.ok(
            EVENTS,
            request_with(
                "add-event",
                &[("echo", "false")],
                &with_defaults(&EVENT, &[("body", &body)]),
            ),
        );
    }
    cluster.refused(
        EVENTS,
        request("get-event", &[("body", "*")]),
        "too-large",
        "since",
    );
    let page = |since| {
        cluster.ok(
            EVENTS,
            request_with("get-event", &[("since", since)], &[("body", "*")]),
        )
    };
    let first = page("start");
    assert_eq!(
        (first.children.len(), first.get("more")),
        (15, Some("true"))
    );
    assert_eq!(page(&first.attributes["cursor"]).children.len(), 2);
}

#[test]
fn a_wait_ends_with_the_first_match_or_with_its_time() {
    let cluster = Cluster::start();
    let since = cluster.cursor();
    let patterns = [
        &[("data", "node7")][..],
        &[("data", "node[5-9]"), ("syntax", "glob")],
        &[("data", "*d?7*"), ("syntax", "glob")],
    ];
    let mut links = patterns.map(|pattern| {
        let mut link = cluster.link(EVENTS);
        link.send(request_with(
            "get-event",
            &[("since", &since), ("wait", "9999")],
            pattern,
        ))
        .unwrap();
        link
    });
    cluster.publish(["node1"]);
    cluster.publish(["node2", "node7"]);
    for link in &mut links {
        assert_eq!(
            Element::parse(link.receive().unwrap()).column("data"),
            ["node7"]
        );
    }

    let nothing = cluster.ok(
        EVENTS,
        request_with(
            "get-event",
            &[("since", &since), ("wait", "0.1")],
            &[("data", "never")],
        ),
    );
    assert_eq!(
        (nothing.children.len(), &nothing.attributes["cursor"]),
        (0, &cluster.cursor())
    );
}

#[test]
fn the_oldest_events_leave_when_the_cache_has_too_many_bytes() {
    let cluster = Cluster::builder()
        .options(&["--cache-bytes", "100KiB"])
        .start();
    let start = cluster.cursor();
    cluster.publish((0..50).map(|n| format!("{n:010000}")));
    let page = cluster.cached(&[("since", &start)]);
    let kept: Vec<usize> = page
        .column("data")
        .iter()
        .map(|data| data.parse().unwrap())
        .collect();
    assert_eq!((kept, page.get("lost")), ((40..50).collect(), Some("40")));
}

#[test]
fn bad_options_are_refused_by_name() {
    let cluster = Cluster::start();
    for option in [
        ("limit", "0"),
        ("limit", "many"),
        ("wait", "-1"),
        ("wait", "NaN"),
        ("snice", "now"),
    ] {
        cluster.refused(
            EVENTS,
            request_with("get-event", &[option], &[]),
            "invalid",
            option.0,
        );
    }
    cluster.refused(
        EVENTS,
        request_with("get-event", &[("since", "yesterday")], &[]),
        "bad-cursor",
        "yesterday",
    );
}
