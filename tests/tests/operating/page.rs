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
