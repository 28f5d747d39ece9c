//! The loads. Each has fresh daemons.

use std::ops::Range;

use anyhow::Result;
use tokio::io::AsyncWriteExt;

use super::{Impact, measure_impact};
use crate::connection::Exchange;
use crate::deployment::Role;
use crate::load::Load;
use crate::measure;
use crate::peers::{Broker, KIND, SOURCE, Sss, node_name};
use crate::scale::start;

type Measurement = fn() -> Result<Impact>;

pub(super) const ALL: [(&str, Measurement); 10] = [
    ("10,000 events meet 10,000 globs such as `*x17*`", || {
        measure(globs("*x", "*"))
    }),
    ("the same with globs such as `node*x17`", || {
        measure(globs("node*x", ""))
    }),
    ("8 MiB of globs, each with 30,000 stars", || {
        measure(long_globs())
    }),
    (
        "100,000 subscriptions are added, listed and deleted, in one request each",
        || measure(many_subscriptions()),
    ),
    ("150,000 events in one request", || {
        measure(largest_publish())
    }),
    (
        "a stream that is owed 500,000 events has its filter replaced",
        || measure(filter_change()),
    ),
    (
        "1,000 streams each replay their part of 200,000 events",
        || measure(replaying_crowd()),
    ),
    (
        "a restart with 10,000 subscribers that are owed events",
        || measure(restart_with_backlogs()),
    ),
    (
        "100 long polls of 10,000 patterns each are abandoned",
        || measure(abandoned_polls()),
    ),
    (
        "100,000 nodes under one name are registered, listed and deleted, in one request each",
        || measure(shared_name()),
    ),
];

/// The name that [`Load::subscribe`] gives the first subscriber, after the three connections
/// of the set-up.
const LISTENER: &str = "listener-3";

async fn globs(before: &str, after: &str) -> Result<Impact> {
    let load = with_listener().await?;
    let subscribe = add_subscriptions((0..10_000).map(|n| glob(&format!("{before}{n}{after}"))));
    measure_impact(&load, Role::Events, async {
        ask(&load, Role::Events, [subscribe]).await?;
        deliver(&load, 0..10_000).await
    })
    .await
}

async fn long_globs() -> Result<Impact> {
    let load = with_listener().await?;
    let stars = "*a".repeat(30_000);
    let subscribe = add_subscriptions((0..140).map(|n| glob(&format!("{n}{stars}"))));
    measure_impact(&load, Role::Events, async {
        ask(&load, Role::Events, [subscribe]).await?;
        deliver(&load, 0..10_000).await
    })
    .await
}

async fn many_subscriptions() -> Result<Impact> {
    let load = with_listener().await?;
    let all = r#"<subscription notify="*" data="*"/>"#;
    let requests = [
        add_subscriptions((0..100_000).map(|node| glob(&node_name(node)))),
        Sss::command("get-subscription", "", all, "", "</subscriptions>"),
        Sss::command("del-subscription", "", all, "", "</subscriptions>"),
    ];
    measure_impact(&load, Role::Events, ask(&load, Role::Events, requests)).await
}

async fn largest_publish() -> Result<Impact> {
    let load = with_listener().await?;
    measure_impact(&load, Role::Events, deliver(&load, 0..150_000)).await
}

async fn filter_change() -> Result<Impact> {
    let load = start().await?;
    let register = r#"<location component="absent" host="127.0.0.1" port="1"/>"#;
    let register = Sss::command("add-location", "", register, "", "</locations>");
    ask(&load, Role::Directory, [register]).await?;
    let filter = |msg| {
        format!(
            r#"<subscription component="{SOURCE}" msg="{msg}" data="*" notify="absent" stream="s""#
        )
    };
    ask(
        &load,
        Role::Events,
        [add_subscriptions([filter(KIND) + "/>"])],
    )
    .await?;
    publish(&load, 0..500_000).await?;
    let old = filter(KIND) + r#" syntax="exact"/>"#;
    let requests = [
        add_subscriptions([filter("*") + "/>"]),
        Sss::command(
            "del-subscription",
            "",
            &old,
            "<subscription ",
            "</subscriptions>",
        ),
    ];
    measure_impact(&load, Role::Events, ask(&load, Role::Events, requests)).await
}

async fn replaying_crowd() -> Result<Impact> {
    const EVENTS: usize = 200_000;
    let load = with_listener().await?;
    load.deliveries.due.set(EVENTS);
    publish(&load, 0..EVENTS).await?;
    load.deliveries.wait_until_within(0).await;
    let stream = |n| {
        format!(
            r#"<subscription component="{SOURCE}" msg="*" data="*{n:03}" syntax="glob" notify="{LISTENER}" stream="s{n}" since="start"/>"#
        )
    };
    let subscribe = add_subscriptions((0..1000).map(stream));
    measure_impact(&load, Role::Events, async {
        load.deliveries.due.set(2 * EVENTS);
        ask(&load, Role::Events, [subscribe]).await?;
        load.deliveries.wait_until_within(0).await;
        Ok(())
    })
    .await
}

async fn restart_with_backlogs() -> Result<Impact> {
    const SUBSCRIBERS: usize = 10_000;
    const EVENTS: usize = 100;
    let mut load = start().await?;
    load.subscribe(vec![None; SUBSCRIBERS]).await?;
    // The subscribers run on this thread, so they acknowledge next to nothing before the kill.
    publish(&load, 0..EVENTS).await?;
    load.deployment.restart(Role::Events)?;
    measure_impact(&load, Role::Events, async {
        load.deliveries.due.set(SUBSCRIBERS * EVENTS);
        load.deliveries.wait_until_within(0).await;
        Ok(())
    })
    .await
}

async fn abandoned_polls() -> Result<Impact> {
    let load = start().await?;
    let patterns: String = (0..10_000)
        .map(|node| format!(r#"<event component="quiet" data="{}"/>"#, node_name(node)))
        .collect();
    let poll = Sss::command("get-event", r#" since="now" wait="300""#, &patterns, "", "");
    measure_impact(&load, Role::Events, async {
        for _ in 0..100 {
            let (_, mut connection) = load.connect(Role::Events).await?;
            connection.socket.write_all(&poll.request).await?;
        }
        Ok(())
    })
    .await
}

async fn shared_name() -> Result<Impact> {
    let load = start().await?;
    let locations: String = (0..100_000)
        .map(|node| {
            format!(
                r#"<location component="agent" host="{}" port="1"/>"#,
                node_name(node)
            )
        })
        .collect();
    let all = r#"<location component="agent" host="*"/>"#;
    let requests = [
        Sss::command("add-location", "", &locations, "", "</locations>"),
        Sss::command("get-location", "", all, "", "</locations>"),
        Sss::command("del-location", "", all, "", "</locations>"),
    ];
    measure_impact(
        &load,
        Role::Directory,
        ask(&load, Role::Directory, requests),
    )
    .await
}

pub(super) async fn subscribe_in_thousands(load: &Load<'_>, count: usize) -> Result<()> {
    let thousand =
        |first| add_subscriptions((first..first + 1000).map(|node| glob(&node_name(node))));
    ask(load, Role::Events, (0..count).step_by(1000).map(thousand)).await
}

/// Daemons with one subscriber, [`LISTENER`], which gets every event of the load.
async fn with_listener() -> Result<Load<'static>> {
    let load = start().await?;
    load.subscribe([None]).await?;
    Ok(load)
}

async fn ask(
    load: &Load<'_>,
    role: Role,
    requests: impl IntoIterator<Item = Exchange>,
) -> Result<()> {
    let (_, mut connection) = load.connect(role).await?;
    for request in requests {
        connection.ask(&request).await?;
    }
    Ok(())
}

/// One event about each of `nodes`, a thousand a request.
async fn publish(load: &Load<'_>, nodes: Range<usize>) -> Result<()> {
    let nodes = Vec::from_iter(nodes);
    let requests = nodes
        .chunks(1000)
        .map(|nodes| Sss::DEFAULT.publish(0, nodes, true));
    ask(load, Role::Events, requests).await
}

/// Publishes in one request, and waits until the listener has it all.
async fn deliver(load: &Load<'_>, nodes: Range<usize>) -> Result<()> {
    load.deliveries.due.set(nodes.len());
    let request = Sss::DEFAULT.publish(0, &Vec::from_iter(nodes), true);
    ask(load, Role::Events, [request]).await?;
    load.deliveries.wait_until_within(0).await;
    Ok(())
}

fn glob(data: &str) -> String {
    format!(
        r#"<subscription component="{SOURCE}" msg="*" data="{data}" syntax="glob" notify="{LISTENER}"/>"#
    )
}

fn add_subscriptions(elements: impl IntoIterator<Item = String>) -> Exchange {
    let elements: String = elements.into_iter().collect();
    Sss::command("add-subscription", "", &elements, "", "</subscriptions>")
}
