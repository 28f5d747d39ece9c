//! Where the directory is, seen from this machine. That tells which network the cluster is on.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout, timeout_at};

use crate::wire::Wires;
use crate::{Attempt, Error, Location, SERVICE_DIRECTORY};
use sss_net::connect;
use sss_net::machine::{
    has_address, is_link_local, is_loopback_host, is_own_name, lasting, leads_only_here, source_for,
};

/// Once one of the directory's names has resolved, the others get this much longer.
const STRAGGLER_TIME: Duration = Duration::from_millis(300);
const PROBE_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Route {
    /// The directory is on this machine, and the cluster reaches it by `name`.
    OwnName {
        name: String,
        /// What the name means here, which may be loopback.
        addresses: Vec<IpAddr>,
        port: u16,
    },
    /// The directory is on this machine, at this address.
    OwnAddress(IpAddr),
    /// The directory is at `target` on another machine, which this one reaches from `source`.
    Remote { source: IpAddr, target: SocketAddr },
    /// The directory is on loopback, so the cluster is this machine alone.
    Loopback(IpAddr),
}

/// Whether a route to another machine must be shown to work.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Proof {
    /// The directory may be down, and a guess is better than nothing.
    IfAmbiguous,
    Always,
}

type Resolved<'a> = (&'a Location, Vec<SocketAddr>);

impl Route {
    /// It fails as an unreachable directory does, since names and networks come up late at boot.
    pub(super) async fn find(wires: &Wires, proof: Proof, time: Duration) -> Result<Self, Error> {
        let config = wires.config();
        let locations: Vec<&Location> = config.locations_of(SERVICE_DIRECTORY).collect();
        let own_name = locations
            .iter()
            .find(|location| is_own_name(&location.host()) && !is_loopback_host(&location.host()));
        let (mut resolved, mut attempts) = resolve_all(wires, &locations, time).await;
        if let Some(location) = own_name {
            let known = resolved.iter().find(|(known, _)| known == location);
            return Ok(Self::own_name(
                location,
                known.map_or(&[], |(_, addresses)| addresses),
            ));
        }
        let is_on_loopback = |(location, _): &mut Resolved<'_>| is_loopback_host(&location.host());
        let on_loopback: Vec<_> = resolved.extract_if(.., is_on_loopback).collect();
        if let Some(own) = resolved.iter().find_map(Self::to_this_machine) {
            return Ok(own);
        }
        let routes = usable_routes(&resolved, &mut attempts);
        if let Some((target, source)) = best_of(&routes, proof).await {
            return Ok(Self::Remote { source, target });
        }
        // A service that others can reach does not retreat to loopback while they are away.
        if (proof == Proof::IfAmbiguous || on_loopback.len() == locations.len())
            && let Some((_, source)) = usable_routes(&on_loopback, &mut attempts).first()
        {
            return Ok(Self::Loopback(*source));
        }
        Err(Error::gravest(SERVICE_DIRECTORY, attempts, None))
    }

    /// Whether it is sure to be the same if it is found again. This asks no name server.
    pub(super) fn holds(&self) -> bool {
        match self {
            // A floating name may have moved away, and a remote directory may have come within reach.
            Self::OwnName { .. } | Self::Loopback(_) => false,
            Self::OwnAddress(address) => has_address(*address),
            Self::Remote { source, target } => source_for(*target).is_ok_and(|now| now == *source),
        }
    }

    fn own_name(location: &Location, addresses: &[SocketAddr]) -> Self {
        Self::OwnName {
            name: location.host().into(),
            addresses: addresses.iter().map(SocketAddr::ip).collect(),
            port: location.port(),
        }
    }

    fn to_this_machine((location, addresses): &Resolved<'_>) -> Option<Self> {
        if location.host().parse::<IpAddr>().is_err() && leads_only_here(addresses) {
            return Some(Self::own_name(location, addresses));
        }
        // A name that several head nodes share would lead to the others too.
        let own = addresses
            .iter()
            .map(SocketAddr::ip)
            .find(|address| !address.is_loopback() && has_address(*address));
        own.map(Self::OwnAddress)
    }
}

/// Those that resolve in time, in their order, and why the others do not.
async fn resolve_all<'a>(
    wires: &Wires,
    locations: &[&'a Location],
    time: Duration,
) -> (Vec<Resolved<'a>>, Vec<Attempt>) {
    let mut lookups = FuturesUnordered::new();
    for (index, location) in locations.iter().enumerate() {
        let host = location.host();
        let port = location.port();
        lookups.push(async move { (index, wires.resolver().resolve(&host, port).await) });
    }
    let mut outcomes = vec![Err("the name server does not answer".to_owned()); locations.len()];
    let mut deadline = Instant::now() + time;
    while let Ok(Some((index, outcome))) = timeout_at(deadline, lookups.next()).await {
        if outcome.is_ok() && !is_loopback_host(&locations[index].host()) {
            deadline = deadline.min(Instant::now() + STRAGGLER_TIME);
        }
        outcomes[index] = outcome.map_err(|error| error.to_string());
    }
    let mut resolved = Vec::new();
    let mut attempts = Vec::new();
    for (location, outcome) in locations.iter().zip(outcomes) {
        match outcome {
            Ok(addresses) => resolved.push((*location, addresses)),
            Err(cause) => attempts.push(Attempt::new(location, cause)),
        }
    }
    (resolved, attempts)
}

/// Each target that has a route, with its source. IPv4 comes first, since more machines have it.
fn usable_routes(
    resolved: &[Resolved<'_>],
    attempts: &mut Vec<Attempt>,
) -> Vec<(SocketAddr, IpAddr)> {
    let mut routes = Vec::new();
    for (location, targets) in resolved {
        for target in targets {
            match source_for(*target) {
                Ok(source) if is_link_local(source) => {
                    attempts.push(Attempt::new(
                        location,
                        "this machine has only a link-local address there",
                    ));
                }
                Ok(source) => routes.push((*target, source)),
                Err(error) => attempts.push(Attempt::new(location, error)),
            }
        }
    }
    routes.sort_by_key(|(target, _)| target.is_ipv6());
    routes
}

/// A route may exist and lead nowhere, as a default one does. Only a connection tells.
async fn best_of(routes: &[(SocketAddr, IpAddr)], proof: Proof) -> Option<(SocketAddr, IpAddr)> {
    let first = *routes.first()?;
    let is_ambiguous = routes.iter().any(|(_, source)| *source != first.1);
    if !is_ambiguous && proof == Proof::IfAmbiguous {
        return Some(first);
    }
    let targets: Vec<SocketAddr> = routes.iter().map(|(target, _)| *target).collect();
    let probe = async {
        let socket = timeout(PROBE_TIME, connect(&targets)).await.ok()?.ok()?;
        Some((
            socket.peer_addr().ok()?,
            lasting(socket.local_addr().ok()?.ip()),
        ))
    };
    probe
        .await
        .or((proof == Proof::IfAmbiguous).then_some(first))
}
