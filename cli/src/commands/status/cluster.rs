//! The summary at the end of `status`: the gateways, what is down, who lags, and how far back
//! events reach.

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

/// A line has at most this many parts, such as one for each component that is down.
const MAX_PARTS: usize = 5;
const MAX_PART_CHARS: usize = 300;
const MAX_HOST_LIST_CHARS: usize = 160;
const PAGE_EVENTS: u64 = 10_000;
const NOTHING: &str = "none";

/// Which daemons answered their probes.
#[derive(Clone, Copy)]
pub(super) struct DaemonsUp {
    pub(super) directory: bool,
    pub(super) event_manager: bool,
}

/// The locations of one component that are down.
#[derive(Default)]
struct DownLocations<'a> {
    hosts: BTreeSet<String>,
    reasons: BTreeSet<&'a str>,
}

/// Returns the lines of the summary. A daemon that is down is not asked, and gives no lines.
pub(super) async fn summary(client: &Client, up: DaemonsUp) -> String {
    let directory = async {
        if up.directory {
            directory_lines(client).await
        } else {
            String::new()
        }
    };
    let event_manager = async {
        if up.event_manager {
            event_manager_lines(client).await
        } else {
            String::new()
        }
    };
    let (directory, event_manager) = tokio::join!(directory, event_manager);
    directory + &event_manager
}

async fn directory_lines(client: &Client) -> String {
    let marks = with_timeout(client, client.get_maintenance()).await;
    let all = [LocationFilter::all().including_down()];
    let locations = with_timeout(client, client.get_locations(&all)).await;
    let mut text = String::new();
    if let Ok(locations) = &locations
        && let Some(gateways) = gateways(locations)
    {
        text += &line("Gateways", Ok(gateways));
    }
    let known_marks = marks.as_deref().unwrap_or_default();
    text += &line(
        "Down",
        locations.map(|locations| down(&locations, known_marks)),
    );
    text += &line("Maintenance", marks.map(|marks| maintenance(&marks)));
    text
}

async fn event_manager_lines(client: &Client) -> String {
    let mut text = String::new();
    text += &line(
        "Reported down",
        with_timeout(client, reported_down(client)).await,
    );
    text += &line("Lagging", with_timeout(client, lagging(client)).await);
    text += &line(
        "Events",
        with_timeout(client, retained_events(client)).await,
    );
    text
}

fn line(label: &str, answer: Result<String, Error>) -> String {
    let answer = answer.unwrap_or_else(|error| format!("unknown: {error}"));
    format!("{:15}{}\n", format!("{label}:"), printable(&answer))
}

/// Limits `requests` together, with all their retries and pages, to the client's timeout.
async fn with_timeout<T>(
    client: &Client,
    requests: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let answer = timeout(client.timeout(), requests).await;
    answer.unwrap_or_else(|_| Err(Error::Local("no reply in time".into())))
}

/// Lists the gateways by host. Each has a location for every port that it serves.
fn gateways(locations: &[Location]) -> Option<String> {
    let mut by_host = BTreeMap::<String, BTreeSet<String>>::new();
    for location in locations
        .iter()
        .filter(|location| location.component() == GATEWAY)
    {
        let urls = by_host.entry(location.host().into()).or_default();
        urls.insert(location.to_string());
    }
    if by_host.is_empty() {
        return None;
    }
    let lists = by_host
        .into_values()
        .map(|urls| Vec::from_iter(urls).join(" "));
    Some(join(lists))
}

/// Lists the locations that are down, except for those in maintenance, which have their own line.
fn down(locations: &[Location], marks: &[Maintenance]) -> String {
    let maintenance_reasons: BTreeSet<&str> = marks.iter().map(Maintenance::reason).collect();
    let mut by_component = BTreeMap::<&str, DownLocations<'_>>::new();
    for location in locations {
        if let Some(reason) = location.down()
            && !maintenance_reasons.contains(reason)
        {
            let down = by_component.entry(location.component()).or_default();
            down.hosts.insert(location.host().into());
            down.reasons.insert(reason);
        }
    }
    join(by_component.iter().map(|(component, down)| {
        let reason = match down.reasons.first() {
            Some(only) if down.reasons.len() == 1 => (*only).to_owned(),
            _ => format!("{} reasons", down.reasons.len()),
        };
        let hosts = host_list(&down.hosts, str::to_owned);
        format!("{component} at {hosts} ({reason})")
    }))
}

fn maintenance(marks: &[Maintenance]) -> String {
    let mut groups = BTreeMap::<(&str, &str), BTreeSet<String>>::new();
    for mark in marks {
        let hosts = groups.entry((mark.reason(), mark.component())).or_default();
        hosts.insert(mark.host().into());
    }
    join(groups.iter().map(|((reason, component), hosts)| {
        // A mark's host may be a glob, which is shown without quotes.
        let list = host_list(hosts, str::to_owned);
        match *component {
            "*" => format!("{list} ({reason})"),
            _ => format!("{component} at {list} ({reason})"),
        }
    }))
}

/// Lists the nodes whose latest event is `node-down`, by the component that published it.
async fn reported_down(client: &Client) -> Result<String, Error> {
    let filters = [EventFilter::all().msg("node-down")];
    let mut paging = Paging::default().only_latest().with_limit(PAGE_EVENTS);
    let mut nodes = BTreeMap::<String, BTreeSet<String>>::new();
    let mut has_lost = false;
    loop {
        let page = client.get_events(&filters, paging).await?;
        for event in &page.events {
            let down_nodes = nodes.entry(event.component().into()).or_default();
            down_nodes.insert(event.data().into());
        }
        has_lost |= page.lost > 0;
        if !page.more {
            break;
        }
        paging.since = Some(Since::Cursor(page.cursor));
    }
    let mut text = join(nodes.iter().map(|(source, nodes)| {
        let list = host_list(nodes, |text| Quoted(text).to_string());
        format!("{list} (by {source})")
    }));
    if has_lost {
        text += ", as far as is still known";
    }
    Ok(text)
}

/// Lists the subscribers that are behind, the furthest first.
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

/// Says how many events the event manager keeps, and how old the oldest is.
async fn retained_events(client: &Client) -> Result<String, Error> {
    let all = [EventFilter::all()];
    let oldest = Paging::since(Since::Start).with_limit(1);
    let oldest = client.get_events(&all, oldest).await?.events.pop();
    let end = client.get_events(&all, Paging::since(Since::Now)).await?;
    let oldest = oldest.and_then(|event| {
        let received: Timestamp = event.received()?.parse().ok()?;
        Some((event.seq()?, received))
    });
    let Some((first_seq, received)) = oldest else {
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
        (end.cursor.seq() + 1).saturating_sub(first_seq),
        local.strftime("%Y-%m-%d %H:%M:%S")
    ))
}

/// Folds the plain names among `hosts` into a list such as `node[01-03]`, and formats the others
/// with `format_other`.
fn host_list(hosts: &BTreeSet<String>, format_other: fn(&str) -> String) -> String {
    let (names, others): (Vec<&str>, _) = hosts
        .iter()
        .map(String::as_str)
        .partition(|host| is_foldable(host));
    let mut parts: Vec<String> = others.iter().map(|text| format_other(text)).collect();
    if !names.is_empty() {
        parts.insert(0, fold_hosts(names));
    }
    let list = parts.join(",");
    match list.char_indices().nth(MAX_HOST_LIST_CHARS) {
        Some((end, _)) => format!("{}… ({} in all)", &list[..end], hosts.len()),
        None => list,
    }
}

/// Joins the parts of one line, within the limits on their number and their length.
fn join(parts: impl ExactSizeIterator<Item = String>) -> String {
    let left_out = parts.len().saturating_sub(MAX_PARTS);
    let truncate = |part: String| match part.char_indices().nth(MAX_PART_CHARS) {
        Some((end, _)) => format!("{}…", &part[..end]),
        None => part,
    };
    let mut shown: Vec<String> = parts.take(MAX_PARTS).map(truncate).collect();
    if left_out > 0 {
        shown.push(format!("and {left_out} more"));
    }
    if shown.is_empty() {
        NOTHING.into()
    } else {
        shown.join("; ")
    }
}
