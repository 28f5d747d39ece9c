//! The newest event of each pair, and times in reads of the cache.

use sss_tests::*;

fn start() -> Cluster {
    let options = ["--cache-events", "50", "--latest-bytes", "64KiB"];
    Cluster::builder().options(&options).start()
}

fn publish(
    cluster: &Cluster,
    component: &str,
    msg: &str,
    data: impl IntoIterator<Item = impl ToString>,
) {
    let event = |data: String| {
        tag(
            "event",
            &[("component", component), ("msg", msg), ("data", &data)],
            "",
        )
    };
    let events: String = data
        .into_iter()
        .map(|data| event(data.to_string()))
        .collect();
    cluster.ok(EVENTS, tag("add-event", &[("echo", "false")], &events));
}

fn latest(cluster: &Cluster, options: &Fields<'_>, fields: &Fields<'_>) -> Element {
    let options = with_defaults(&[("latest", "true")], options);
    cluster.ok(
        EVENTS,
        request_with(
            "get-event",
            &options,
            &with_defaults(&[("data", "*")], fields),
        ),
    )
}

#[test]
fn neither_noise_nor_finished_jobs_nor_a_restart_erase_an_old_node_down() {
    let cluster = start();
    publish(&cluster, "health", "node-down", ["n1", "n<2>", "n3"]);
    publish(&cluster, "slurm", "node-up", ["n1"]);
    publish(&cluster, "syslog", "line", 0..3000);
    publish(&cluster, "health", "node-up", ["n3"]);
    publish(&cluster, "health", "job-ended", 0..3000);
    for _ in 0..2 {
        let down = latest(&cluster, &[], &[("msg", "node-down")]);
        assert_eq!(down.column("data"), ["n1", "n<2>"]);
        assert_eq!(down.get("lost"), None);
        let jobs = latest(&cluster, &[], &[("msg", "job-ended")]);
        let kept = jobs.children.len();
        assert_eq!(jobs.column("data"), numbers(3000 - kept..3000));
        assert_eq!(jobs.get("lost"), Some(&*(3000 - kept).to_string()));
        assert!(cluster.metric(EVENTS, "sss_latest_bytes") <= 65_536.0);
        cluster.restart(EVENTS);
    }
}

#[test]
fn pages_miss_no_pair_that_changes_meanwhile_and_the_last_cursor_goes_on() {
    let cluster = start();
    publish(&cluster, "nsm", "old", 0..100);
    let fields = [("component", "nsm"), ("msg", "*")];
    let first = latest(&cluster, &[("limit", "60")], &fields);
    assert_eq!(
        (first.column("data"), first.get("more")),
        (numbers(0..60), Some("true"))
    );
    publish(&cluster, "nsm", "new", [0, 70]);
    let rest = latest(&cluster, &[("since", &first.attributes["cursor"])], &fields);
    assert_eq!(
        rest.column("data"),
        numbers((60..70).chain(71..100).chain([0, 70]))
    );
    publish(&cluster, "nsm", "later", [5]);
    assert_eq!(
        cluster
            .cached(&[("since", &rest.attributes["cursor"])])
            .column("data"),
        ["5"]
    );
}

#[test]
fn a_span_that_has_left_the_cache_is_reported_and_a_later_one_is_not() {
    let cluster = start();
    let time_of_one = |data| {
        cluster
            .ok(
                EVENTS,
                request(
                    "add-event",
                    &[("component", "nsm"), ("msg", "m"), ("data", data)],
                ),
            )
            .column("time")
            .remove(0)
    };
    let early = time_of_one("early");
    cluster.publish(0..100);
    let evicted = time_of_one("last");
    let mut later = evicted.clone();
    eventually("the clock has moved on", || {
        later = time_of_one("tick");
        later > evicted
    });
    assert!(cluster.cached(&[("since", &early)]).get("lost").is_some());
    let page = cluster.cached(&[("since", &later), ("until", "2999-01-01T00:00:00+01:00")]);
    assert_eq!(
        (page.column("data"), page.get("lost")),
        (vec!["tick".into()], None)
    );
    // No event can come that it would wait for.
    let past = cluster.cached(&[("since", "now"), ("until", &early), ("wait", "300")]);
    assert_eq!(past.children, []);
    let no_zone = request_with("get-event", &[("since", "2026-12-01T08:00:00")], &[]);
    cluster.refused(EVENTS, no_zone, "bad-cursor", "RFC 3339");
}
