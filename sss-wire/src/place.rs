//! Where a process on this machine listens and is found, unless it says otherwise.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::{UdpSocket, lookup_host};

use crate::wire::Wires;
use crate::{Config, Error, Location, SERVICE_DIRECTORY};

/// The wire and the host to register for a port that listens on all interfaces, filling in those not given.
pub async fn default_place(
    wires: &Wires,
    wire: Option<String>,
    host: Option<String>,
) -> Result<(String, String), Error> {
    let wire = wire.map_or_else(|| default_wire(wires), Ok)?;
    let host = match host {
        Some(host) => host,
        None => default_host(&wire, route_to_directory(&wires.config()).await?),
    };
    Ok((wire, host))
}

/// What to register for a listener on `address`.
pub fn default_host(wire: &str, address: IpAddr) -> String {
    match wire {
        // Certificates name hosts, and seldom their addresses.
        "ssl" if !address.is_loopback() => {
            gethostname::gethostname().to_string_lossy().into_owned()
        }
        _ => address.to_string(),
    }
}

/// The directory's wire, and one that authenticates if it has several.
pub fn default_wire(wires: &Wires) -> Result<String, Error> {
    let mut best = Err(Error::NotFound {
        component: SERVICE_DIRECTORY.into(),
    });
    // An authenticating wire that is broken must not silently give way to an open one.
    let mut broken = None;
    for name in wires
        .config()
        .locations_of(SERVICE_DIRECTORY)
        .map(Location::protocol)
    {
        match wires.get(&name) {
            Ok(wire) if wire.authenticates() => return Ok(name.into()),
            Ok(_) => best = best.or(Ok(name.into())),
            Err(error) => broken = broken.or(Some(error)),
        }
    }
    broken.map_or(best, Err)
}

/// This machine's address on the interface that leads to the directory, which is one that the cluster can reach.
pub async fn route_to_directory(config: &Config) -> Result<IpAddr, Error> {
    let mut best = Err(Error::NotFound {
        component: SERVICE_DIRECTORY.into(),
    });
    for location in config.locations_of(SERVICE_DIRECTORY) {
        match route_to(location).await {
            // A head node's own name often leads to loopback, and that of another replica does not.
            Ok(address) if address.is_loopback() => best = best.or(Ok(address)),
            Ok(address) => return Ok(address),
            Err(cause) => {
                best = best.or(Err(Error::Local(format!(
                    "cannot find a route to the directory at {location}: {cause}"
                ))))
            }
        }
    }
    best
}

async fn route_to(location: &Location) -> std::io::Result<IpAddr> {
    let host = location.host();
    let targets = lookup_host((&*host, location.port())).await?;
    let target = targets
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or(std::io::ErrorKind::NotFound)?;
    let any: IpAddr = if target.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    // Connecting a UDP socket picks a route, and sends nothing.
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(target).await?;
    Ok(socket.local_addr()?.ip())
}
