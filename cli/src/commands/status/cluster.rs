//! The last lines of `status`: the gateways, what is down, who lags, and how far back events reach.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use jiff::{Timestamp, ZonedDateTime};
use sss_gateway::GATEWAY;
use sss_schemas::Quoted;
use sss_schemas::pattern::{fold_hosts, is_foldable};
use sss_wire::{
    Client, Error, EventFilter, Location, LocationFilter, Maintenance, Paging, Since,
    SubscriptionFilter,
};
use tokio::time::timeout;

use crate::output::printable;

const MAX_PARTS: usize = 5;
const MAX_LIST_CHARS: usize = 160;
const MAX_PART_CHARS: usize = 300;
const PAGE_EVENTS: u64 = 10_000;
const NOTHING: &str = "none";

/// One line for each question that the daemons which are up can answer.
pub(super) async fn lines(client: &Client, has_directory: bool, has_events: bool) -> String {
    let (directory, events) = tokio::join!(
        async {
            let marks = ask(client, has_directory, client.get_maintenance()).await;
            let all = [LocationFilter::all().including_down()];
            let locations = ask(client, has_directory, client.get_locations(&all)).await;
            let known_marks = marks.as_ref().and_then(|marks| marks.as_deref().ok());
            let known_locations = locations.as_ref().and_then(|all| all.as_deref().ok());
            let gateways = known_locations.and_then(gateways).map(Ok);
            let down = locations.map(|all| Ok(down(&all?, known_marks.unwrap_or_default())));
            [
                ("Gateways", gateways),
                ("Down", down),
                ("Maintenance", marks.map(|marks| Ok(maintenance(&marks?)))),
            ]
        },
        async {
            [
                (
                    "Reported down",
                    ask(client, has_events, reported_down(client)).await,
                ),
                ("Lagging", ask(client, has_events, lagging(client)).await),
                ("Events", ask(client, has_events, reach(client)).await),
            ]
        }
    );
    let mut text = String::new();
    for (label, answer) in directory.into_iter().chain(events) {
        let Some(answer) = answer else { continue };
        let answer = answer.unwrap_or_else(|error| format!("unknown: {error}"));
        text += &format!("{:15}{}\n", format!("{label}:"), printable(&answer));
    }
    text
}

/// `None` if the daemon is not up, which the lines above have said.
async fn ask<T>(
    client: &Client,
    is_up: bool,
    question: impl Future<Output = Result<T, Error>>,
) -> Option<Result<T, Error>> {
    if !is_up {
        return None;
    }
    let answer = timeout(client.timeout(), question).await;
    Some(answer.unwrap_or_else(|_| Err(Error::Local("no reply in time".into()))))
}

/// Each gateway holds a lease on every port that it serves.
fn gateways(locations: &[Location]) -> Option<String> {
    let mut by_host = BTreeMap::<String, BTreeSet<String>>::new();
    for location in locations.iter().filter(|one| one.component() == GATEWAY) {
        let of_host = by_host.entry(location.host().into()).or_default();
        of_host.insert(location.to_string());
    }
    let lists = by_host
        .into_values()
        .map(|urls| Vec::from_iter(urls).join(" "));
    (lists.len() > 0).then(|| join(lists))
}

/// Those that a mark keeps down are left to the next line.
fn down(locations: &[Location], marks: &[Maintenance]) -> String {
    let marked: BTreeSet<&str> = marks.iter().map(Maintenance::reason).collect();
    let mut hosts = BTreeMap::<&str, (BTreeSet<String>, BTreeSet<&str>)>::new();
    for location in locations {
        if let Some(reason) = location.down().filter(|reason| !marked.contains(reason)) {
            let (hosts, reasons) = hosts.entry(location.component()).or_default();
            hosts.insert(location.host().into());
            reasons.insert(reason);
        }
    }
    join(hosts.iter().map(|(component, (hosts, reasons))| {
        let reason = match reasons.first() {
            Some(only) if reasons.len() == 1 => (*only).to_owned(),
            _ => format!("{} reasons", reasons.len()),
        };
        format!("{component} at {} ({reason})", folded(hosts, str::to_owned))
    }))
}

fn maintenance(marks: &[Maintenance]) -> String {
    let mut hosts = BTreeMap::<(&str, &str), BTreeSet<String>>::new();
    for mark in marks {
        let same = hosts.entry((mark.reason(), mark.component())).or_default();
        same.insert(mark.host().into());
    }
    let describe = |((reason, component), hosts): (&(&str, &str), &BTreeSet<String>)| {
        // These are globs, which stand as they are.
        let list = folded(hosts, str::to_owned);
        match *component {
            "*" => format!("{list} ({reason})"),
            _ => format!("{component} at {list} ({reason})"),
        }
    };
    join(hosts.iter().map(describe))
}

async fn reported_down(client: &Client) -> Result<String, Error> {
    let filters = [EventFilter::all().msg("node-down")];
    let mut paging = Paging::default().only_latest().with_limit(PAGE_EVENTS);
    let mut nodes = BTreeMap::<String, BTreeSet<String>>::new();
    let mut has_lost = false;
    loop {
        let page = client.get_events(&filters, paging).await?;
        for event in &page.events {
            let of_source = nodes.entry(event.component().into()).or_default();
            of_source.insert(event.data().into());
        }
        has_lost |= page.lost > 0;
        if !page.more {
            let describe = |(source, nodes)| {
                format!(
                    "{} (by {source})",
                    folded(nodes, |text| Quoted(text).to_string())
                )
            };
            let doubt = if has_lost {
                ", as far as is still known"
            } else {
                ""
            };
            return Ok(join(nodes.iter().map(describe)) + doubt);
        }
        paging.since = Some(Since::Cursor(page.cursor));
    }
}

/// The furthest behind come first.
async fn lagging(client: &Client) -> Result<String, Error> {
    let all = client
        .get_subscriptions(&[SubscriptionFilter::all()])
        .await?;
    let streams: BTreeSet<_> = all
        .iter()
        .filter(|status| status.lag > 0)
        .map(|status| {
            let subscription = &status.subscription;
            (
                Reverse(status.lag),
                subscription.notify(),
                subscription.stream(),
            )
        })
        .collect();
    Ok(join(streams.iter().map(
        |(Reverse(lag), subscriber, stream)| {
            let stream = stream.map(|name| format!(" on {name}")).unwrap_or_default();
            format!("{subscriber}{stream} by {lag}")
        },
    )))
}

async fn reach(client: &Client) -> Result<String, Error> {
    let all = [EventFilter::all()];
    let oldest = Paging::since(Since::Start).with_limit(1);
    let oldest = client.get_events(&all, oldest).await?.events.pop();
    let end = client.get_events(&all, Paging::since(Since::Now)).await?;
    let Some((first, received)) = oldest.and_then(|event| {
        let received: Timestamp = event.received()?.parse().ok()?;
        Some((event.seq()?, received))
    }) else {
        return Ok(NOTHING.into());
    };
    let now = ZonedDateTime::now();
    let local = received.to_zoned_datetime(now.time_zone().clone());
    let age = match now.timestamp().duration_since(received).as_secs().max(0) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} minutes", seconds / 60),
        seconds @ ..172_800 => format!("{} hours", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    };
    Ok(format!(
        "{}, back to {} ({age} ago)",
        (end.cursor.seq() + 1).saturating_sub(first),
        local.strftime("%Y-%m-%d %H:%M:%S")
    ))
}

/// `write` is for those that are no plain names.
fn folded(hosts: &BTreeSet<String>, write: fn(&str) -> String) -> String {
    let (names, others): (Vec<&str>, _) = hosts
        .iter()
        .map(String::as_str)
        .partition(|host| is_foldable(host));
    let mut parts: Vec<String> = others.iter().map(|text| write(text)).collect();
    if !names.is_empty() {
        parts.insert(0, fold_hosts(names));
    }
    let list = parts.join(",");
    match list.char_indices().nth(MAX_LIST_CHARS) {
        Some((end, _)) => format!("{}… ({} in all)", &list[..end], hosts.len()),
        None => list,
    }
}

fn join(parts: impl ExactSizeIterator<Item = String>) -> String {
    let left_out = parts.len().saturating_sub(MAX_PARTS);
    let cut = |part: String| match part.char_indices().nth(MAX_PART_CHARS) {
        Some((end, _)) => format!("{}…", &part[..end]),
        None => part,
    };
    let mut shown: Vec<String> = parts.take(MAX_PARTS).map(cut).collect();
    if left_out > 0 {
        shown.push(format!("and {left_out} more"));
    }
    if shown.is_empty() {
        NOTHING.into()
    } else {
        shown.join("; ")
    }
}
