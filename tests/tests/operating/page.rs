//! The status page, in a real browser.

use serde_json::json;
use sss_tests::*;

use crate::browser::Browser;

const HOSTILE: &str = "<img src=x onerror=alert(1)></td><script>alert(2)</script>";

fn cells(browser: &Browser, panel: &str, column: usize) -> Vec<String> {
    browser.texts(&format!("#{panel} td:nth-child({column})"))
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn ten_thousand_locations_come_in_pages_and_can_be_filtered() {
    let cluster = Cluster::start();
    let location = |number| {
        format!(
            "<location component='agent' host='node{number}' port='1' protocol='basic' ttl='600'/>"
        )
    };
    cluster.ok(
        DIRECTORY,
        tag(
            "add-location",
            &[],
            &(1..=10_000).map(location).collect::<String>(),
        ),
    );
    let browser = Browser::open(cluster.address(DIRECTORY, "admin"));
    eventually_equal(
        || browser.texts("#locations .summary"),
        ["10,002, page 1 of 101"],
    );
    assert_eq!(
        cells(&browser, "locations", 2),
        (1..=100)
            .map(|number| format!("node{number}"))
            .collect::<Vec<_>>()
    );
    assert!(cells(&browser, "locations", 6)[0].ends_with(" of 600 s left"));
    browser.click("#locations .next");
    eventually_equal(|| cells(&browser, "locations", 2).remove(0), "node101");
    browser.type_into("#locations input", "node[9999-10000]");
    eventually_equal(
        || cells(&browser, "locations", 2),
        ["node9999", "node10000"],
    );
    assert_eq!(browser.complaints(), json!([]));
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn events_and_lag_are_live_and_users_text_stays_text() {
    let cluster = Cluster::start();
    let browser = Browser::open(cluster.address(EVENTS, "admin"));
    cluster.register(HOSTILE, &[("meta", HOSTILE)]);
    eventually_equal(|| cells(&browser, "events", 5), [HOSTILE]);
    cluster.subscribe(HOSTILE, &[("stream", HOSTILE)]);
    cluster.publish(["node1", "\u{202e}node2", "login"]);
    eventually_equal(
        || cells(&browser, "events", 5),
        ["login", "\\u{202e}node2", "node1", HOSTILE],
    );
    eventually("the stream shows as stuck", || {
        browser
            .texts("#subscriptions .alarm")
            .get(1)
            .is_some_and(|lag| lag == "3")
    });
    eventually_equal(|| cells(&browser, "locations", 7).remove(0), HOSTILE);
    assert_eq!(
        [cells(&browser, "subscriptions", 2), browser.texts("td *")],
        [vec![HOSTILE], vec![]]
    );
    eventually_equal(|| browser.texts("polyline[points*=' ']").len(), 1);

    browser.type_into("#events input", "node");
    eventually_equal(|| cells(&browser, "events", 5).len(), 2);
    browser.click("#events .pause");
    cluster.publish(["node3"]);
    eventually("it has heard of it", || {
        browser.texts("#events .summary")[0].ends_with("5 in all")
    });
    assert_eq!(cells(&browser, "events", 5).len(), 2);
    browser.click("#events .pause");
    eventually_equal(|| cells(&browser, "events", 5).remove(0), "node3");
    assert_eq!(browser.complaints(), json!([]));

    cluster.kill(DIRECTORY);
    eventually("it says what is down", || {
        browser
            .texts("#locations.stale .problem")
            .concat()
            .contains(DIRECTORY)
    });
    cluster.start_daemon(DIRECTORY, &[]);
    eventually_equal(|| browser.texts(".stale").len(), 0);
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn the_map_has_ten_thousand_hosts_in_order_and_a_click_shows_one() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "100", "--history", "1d"])
        .start();
    let ctl = |line: &str| output(cluster.ctl().args(line.split(' ')));
    ctl("add-event health disk-failing node10");
    ctl("add-event health node-down node10 node11");
    ctl("add-event health node-up node11");

    ctl("add-event slurm node-draining node12");
    ctl("add-location agent --host node[1-10000] --port 1");
    cluster.register("pm", &[("host", "node2"), ("down", HOSTILE)]);
    let mark = [("host", "node[10000-10001]"), ("reason", "fans")];
    cluster.ok(DIRECTORY, request("add-maintenance", &mark));

    let browser = Browser::open(cluster.address(EVENTS, "admin"));
    // The daemons' own address comes first.
    let hosts = || browser.attributes(".map button:not(:first-child)", "data-host");
    eventually_equal(
        hosts,
        (1..=10_001)
            .map(|number| format!("node{number}"))
            .collect::<Vec<_>>(),
    );
    assert_eq!(
        browser.attributes(".map button:not([data-state=up])", "aria-label"),
        [
            "node2: with a location down",
            "node10: last reported down",
            "node12: last reported otherwise",
            "node10000: in maintenance",
            "node10001: in maintenance",
        ]
    );

    browser.click("[data-host=node10]");
    eventually_equal(
        || cells(&browser, "host .rows:last-child", 3),
        ["node-down", "disk-failing"],
    );
    assert_eq!(cells(&browser, "host .rows:first-child", 1), ["agent"]);
    assert_eq!(
        browser.texts("#host .summary"),
        ["health last reported node-down"]
    );
    const LEFT_8_AND_ENTER: &str =
        "\u{e012}\u{e012}\u{e012}\u{e012}\u{e012}\u{e012}\u{e012}\u{e012}\u{e007}";
    browser.type_into("[data-host=node10]", LEFT_8_AND_ENTER);
    eventually_equal(
        || browser.texts("#host .summary"),
        [format!("pm is down: {HOSTILE}")],
    );
    assert_eq!(browser.texts("#host .summary *, td *"), [""; 0]);

    browser.click(".legend [data-state=maintenance]");
    eventually_equal(
        || browser.texts(".map[data-size=named] button"),
        ["node10000", "node10001"],
    );
    assert_eq!(
        browser.texts(".legend [data-state=down]"),
        ["1 with a location down"]
    );
    assert_eq!(browser.complaints(), json!([]));
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn events_are_searched_by_time_and_the_page_says_when_it_waits() {
    let cluster = Cluster::builder()
        .options(&["--cache-events", "10", "--history", "1d"])
        .start();
    cluster.publish(0..150);
    let browser = Browser::open(cluster.address(EVENTS, "admin"));
    eventually_equal(|| cells(&browser, "events", 5), numbers((140..150).rev()));
    browser.set("#events .from", "2020-01-01T08:00");
    eventually_equal(|| cells(&browser, "events", 5), numbers(0..100));
    browser.click("#events .next");
    eventually_equal(|| cells(&browser, "events", 5), numbers(100..150));
    browser.set("#events .to", "2020-01-02T08:00");
    eventually_equal(
        || browser.texts("#events .summary"),
        ["0 found, oldest first"],
    );

    cluster.signal(EVENTS, Signal::STOP);
    browser.click("#events .live");
    assert_eq!(browser.texts("#events .loading"), ["Loading…"]);
    cluster.signal(EVENTS, Signal::CONT);
    eventually_equal(|| cells(&browser, "events", 5).len(), 10);
    assert_eq!(browser.texts("#events .loading"), [""]);
    assert_eq!(browser.complaints(), json!([]));

    cluster.kill(EVENTS);
    eventually_equal(
        || browser.texts("#hosts.stale .problem"),
        ["The daemon does not answer. Trying again…"],
    );
}
