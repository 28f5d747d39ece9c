//! Finding how this machine reaches the service directory, which shows what network the cluster
//! uses.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sss_net::connect;
use sss_net::machine::{
    are_all_local, has_address, is_link_local, is_loopback_host, is_own_name, source_for,
    stable_address,
};
use tokio::time::{Instant, timeout, timeout_at};

use crate::wire::Wires;
use crate::{Attempt, Error, Location, SERVICE_DIRECTORY};

/// Once one of the directory's names has resolved, the others get this much longer.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(300);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// Where the directory is, as seen from this machine.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Route {
    /// The directory is on this machine, and the cluster reaches it by `name`.
    OwnName {
        name: String,
        /// What the name resolves to on this machine, which may be loopback.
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

/// When a route to another machine is tested with a connection.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Probe {
    /// Only if there are several source addresses to choose from. If the test fails, the first
    /// route is used anyway, since the directory may just be down.
    IfAmbiguous,
    /// In every case. A route that fails the test is not used.
    Always,
}

/// A remote address, and the local address from which the kernel would send to it.
#[derive(Clone, Copy)]
struct Path {
    source: IpAddr,
    target: SocketAddr,
}

/// One of the directory's locations, with the addresses of its host.
type Resolved<'a> = (&'a Location, Vec<SocketAddr>);

impl Route {
    /// Finds the route to the directory's locations in the configuration.
    ///
    /// A missing name or network is reported as an unreachable directory, which is a transient
    /// error, since both come up late in a boot.
    pub(super) async fn find(wires: &Wires, probe: Probe, time: Duration) -> Result<Self, Error> {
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
        let paths = usable_paths(&resolved, &mut attempts);
        if let Some(Path { source, target }) = best_of(&paths, probe).await {
            return Ok(Self::Remote { source, target });
        }
        // A service that is already registered must not move to loopback just because the remote
        // directories are unreachable for now.
        if (probe == Probe::IfAmbiguous || on_loopback.len() == locations.len())
            && let Some(path) = usable_paths(&on_loopback, &mut attempts).first()
        {
            return Ok(Self::Loopback(path.source));
        }
        Err(Error::from_failed_attempts(
            SERVICE_DIRECTORY,
            attempts,
            None,
        ))
    }

    /// Whether finding the route again would surely give the same result. This asks no name server.
    pub(super) fn is_unchanged(&self) -> bool {
        match self {
            // A floating name may have moved away, and a remote directory may have come within
            // reach.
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

    /// Returns the route to a location if it is on this machine.
    fn to_this_machine((location, addresses): &Resolved<'_>) -> Option<Self> {
        if location.host().parse::<IpAddr>().is_err() && are_all_local(addresses) {
            return Some(Self::own_name(location, addresses));
        }
        // A name that several head nodes share would lead to the others too, so the address is
        // used.
        let own = addresses
            .iter()
            .map(SocketAddr::ip)
            .find(|address| !address.is_loopback() && has_address(*address));
        own.map(Self::OwnAddress)
    }
}

/// Resolves the hosts of `locations` in parallel. Returns those that resolved within `time`, in
/// their original order, and a failed attempt for each of the others.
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
            deadline = deadline.min(Instant::now() + STRAGGLER_TIMEOUT);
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

/// Returns a path to each address that has a route, and adds the others to `attempts`. IPv4 comes
/// first, since more machines have it.
fn usable_paths(resolved: &[Resolved<'_>], attempts: &mut Vec<Attempt>) -> Vec<Path> {
    let mut paths = Vec::new();
    for (location, targets) in resolved {
        for target in targets {
            match source_for(*target) {
                Ok(source) if is_link_local(source) => {
                    attempts.push(Attempt::new(
                        location,
                        "this machine has only a link-local address there",
                    ));
                }
                Ok(source) => paths.push(Path {
                    source,
                    target: *target,
                }),
                Err(error) => attempts.push(Attempt::new(location, error)),
            }
        }
    }
    paths.sort_by_key(|path| path.target.is_ipv6());
    paths
}

/// Picks one of `paths`. A route can exist and still lead nowhere, as a default route often does,
/// so only a connection proves one.
async fn best_of(paths: &[Path], probe: Probe) -> Option<Path> {
    let first = *paths.first()?;
    let is_ambiguous = paths.iter().any(|path| path.source != first.source);
    match probe {
        Probe::IfAmbiguous if !is_ambiguous => Some(first),
        Probe::IfAmbiguous => first_to_connect(paths).await.or(Some(first)),
        Probe::Always => first_to_connect(paths).await,
    }
}

async fn first_to_connect(paths: &[Path]) -> Option<Path> {
    let targets: Vec<SocketAddr> = paths.iter().map(|path| path.target).collect();
    let socket = timeout(PROBE_TIMEOUT, connect(&targets)).await.ok()?.ok()?;
    Some(Path {
        target: socket.peer_addr().ok()?,
        source: stable_address(socket.local_addr().ok()?.ip()),
    })
}
