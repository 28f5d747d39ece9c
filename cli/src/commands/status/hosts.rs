//! Finds the host that this machine would register, and warns of locations that others cannot
//! reach.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use futures_util::future::join_all;
use sss_gateway::GATEWAY;
use sss_net::machine::{is_link_local, is_loopback_host, is_own_name};
use sss_schemas::pattern::{fold_hosts, is_foldable};
use sss_schemas::{Quoted, check_single_host};
use sss_wire::advertise::{Advertised, Advertiser};
use sss_wire::{Client, Error, Location, LocationFilter, SERVICE_DIRECTORY};
use tokio::time::timeout;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// A large cluster's name server should not get a query for every node.
const MAX_LOOKUPS: usize = 256;
const MAX_COMPONENTS_SHOWN: usize = 8;

pub(super) async fn advertised_host(client: &Client) -> Result<Advertised, Error> {
    let wire = client.wires().default_wire()?;
    Advertiser::new(client.wires(), &wire)
        .choose(client.timeout())
        .await
}

/// Returns one warning for each kind of problem, with the first few locations that have it.
pub(super) async fn warnings(client: &Client, is_directory_up: bool) -> Vec<String> {
    let config = client.wires().config();
    let is_one_machine = config
        .locations_of(SERVICE_DIRECTORY)
        .all(|location| is_loopback_host(&location.host()));
    let listed = if is_directory_up {
        client.get_locations(&[LocationFilter::all()]).await.ok()
    } else {
        None
    };
    let locations = listed.unwrap_or_else(|| config.locations().into());

    let mut problems = BTreeMap::<&str, Vec<&Location>>::new();
    let mut to_look_up = BTreeMap::<String, Vec<&Location>>::new();
    // A gateway is often meant only for the programs on its own machine.
    for location in locations
        .iter()
        .filter(|location| location.component() != GATEWAY)
    {
        let host = location.host();
        match problem_without_lookup(&host, is_one_machine) {
            Some(problem) => problems.entry(problem).or_default().push(location),
            None if is_one_machine || host.parse::<IpAddr>().is_ok() || is_own_name(&host) => {}
            None => to_look_up.entry(host.into()).or_default().push(location),
        }
    }
    let lookups = to_look_up
        .iter()
        .take(MAX_LOOKUPS)
        .map(async |(host, locations)| {
            let resolved =
                timeout(LOOKUP_TIMEOUT, client.wires().resolver().resolve(host, 0)).await;
            matches!(resolved, Ok(Err(_))).then_some(locations)
        });
    for unresolved in join_all(lookups).await.into_iter().flatten() {
        let problem = "has a name that does not resolve on this machine";
        problems.entry(problem).or_default().extend(unresolved);
    }
    let warning = |(problem, locations): (&str, Vec<&Location>)| {
        format!(
            "others may not reach {}: each {problem}",
            summary(&locations)
        )
    };
    problems.into_iter().map(warning).collect()
}

fn problem_without_lookup(host: &str, is_one_machine: bool) -> Option<&'static str> {
    if check_single_host(host).is_err() {
        Some("has a URL, a port or a list in the place of its host")
    } else if is_one_machine {
        None
    } else if is_loopback_host(host) {
        Some("is on loopback; register it with another host, or set SSS_HOST")
    } else if host.contains('%') || host.parse().is_ok_and(is_link_local) {
        Some("has a link-local address; register it with another host, or set SSS_HOST")
    } else if host
        .parse()
        .is_ok_and(|address: IpAddr| address.is_multicast() || address == Ipv4Addr::BROADCAST)
    {
        Some("has the address of a group, and not of a machine")
    } else if host.parse::<IpAddr>().is_err()
        && host.chars().all(|c| c.is_ascii_digit() || c == '.')
    {
        Some("has a shortened or padded address, which means another one to the resolver")
    } else {
        None
    }
}

fn summary(locations: &[&Location]) -> String {
    let mut hosts = BTreeMap::<&str, Vec<String>>::new();
    for location in locations {
        hosts
            .entry(location.component())
            .or_default()
            .push(location.host().into());
    }
    let describe = |(component, hosts): (&&str, &Vec<String>)| {
        let hosts = if hosts.iter().all(|host| is_foldable(host)) {
            fold_hosts(hosts.iter().map(String::as_str))
        } else {
            hosts.join(" ")
        };
        format!("{} at {}", Quoted(component), Quoted(&hosts))
    };
    let mut shown: Vec<String> = hosts
        .iter()
        .take(MAX_COMPONENTS_SHOWN)
        .map(describe)
        .collect();
    if hosts.len() > MAX_COMPONENTS_SHOWN {
        shown.push(format!(
            "and {} more components",
            hosts.len() - MAX_COMPONENTS_SHOWN
        ));
    }
    shown.join(", ")
}
