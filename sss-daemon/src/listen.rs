//! From options and configuration to bound sockets, also on addresses that come up late.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use futures_util::future::join_all;
use sss_net::machine::{all_interfaces, is_own_name};
use sss_net::warn_throttled;
use sss_schemas::{Field, LocationField};
use sss_wire::Config;
use sss_wire::server::Listener;
use sss_wire::wire::Wires;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep, timeout};

use crate::{Address, Listen, Options};

/// A name that takes longer to resolve is tried again later, so other head nodes' names delay no
/// start.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a daemon that has none of its addresses waits for one. It may be on the wrong machine.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(20);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// One socket to open, and the host by which it was asked for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Endpoint {
    pub(crate) wire: String,
    pub(crate) host: String,
    address: SocketAddr,
}

/// Where a daemon can listen at the moment.
#[derive(Default)]
pub(crate) struct LocalEndpoints {
    pub(crate) endpoints: Vec<Endpoint>,
    /// The addresses that are not on this machine, or not yet.
    pub(crate) absent: Vec<Listen>,
    /// Why one of those could not be resolved.
    unresolved: Option<String>,
}

impl Endpoint {
    pub(crate) fn socket(&self) -> (SocketAddr, &str) {
        (self.address, &self.wire)
    }

    pub(crate) fn bind(&self, component: &str, wires: &Wires) -> Result<Listener> {
        Ok(Listener::bind(
            wires,
            &self.wire,
            self.address,
            &[component],
        )?)
    }

    /// Whether this socket also serves `other`. Several names of this machine, or several schema
    /// versions, may lead to the same socket.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let wide = self.address;
        let narrow = other.address;
        let is_same_interface = wide.ip() == narrow.ip()
            || (wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()));
        self.wire == other.wire
            && wide.port() == narrow.port()
            && wide.port() != 0
            && is_same_interface
    }
}

/// Everywhere that the daemon should listen, on whichever machine.
pub(crate) fn wanted(component: &str, options: &Options, config: &Config) -> Vec<Listen> {
    if options.listen.is_empty() {
        config.locations_of(component).map(Listen::from).collect()
    } else {
        options.listen.clone()
    }
}

/// Waits until the daemon can listen somewhere, and checks all that can be checked before the
/// state is loaded.
pub(crate) async fn wait_for_endpoints(
    component: &str,
    options: &Options,
    wires: &Wires,
) -> Result<LocalEndpoints> {
    let config = wires.config();
    let wanted = wanted(component, options, &config);
    let problem = match options.listen.first() {
        Some(first) => not_here("--listen", &first.address),
        None => format!(
            "{} has no location of {component} on this machine; add one, or use --listen WIRE://HOST:PORT",
            config.path().display()
        ),
    };
    ensure!(!wanted.is_empty(), problem);
    let started = Instant::now();
    loop {
        let here = local_endpoints(&wanted, options, wires).await?;
        if here.endpoints.is_empty() {
            wait_or_give_up(started, here.unresolved, &problem).await?;
            continue;
        }
        // The configuration also lists the other head nodes, but --listen is about this machine.
        if !options.listen.is_empty() {
            for absent in &here.absent {
                let problem = not_here("--listen", &absent.address);
                tracing::warn!("{problem}; it is served as soon as that changes");
            }
        }
        return Ok(here);
    }
}

/// Waits until this machine has the `address` of an `option` such as `--admin`, and returns what to
/// bind. There is at least one socket address.
pub async fn addresses_for(
    option: &str,
    address: &Address,
    wires: &Wires,
) -> Result<Vec<SocketAddr>> {
    let started = Instant::now();
    loop {
        let unresolved = match local_addresses(address, wires).await {
            Ok(local) if !local.is_empty() => return Ok(local),
            other => other.err(),
        };
        wait_or_give_up(started, unresolved, &not_here(option, address)).await?;
    }
}

/// Opens a socket that is for no wire, and gives its address. `purpose` names it in an error.
pub fn bind_tcp(purpose: &str, local: SocketAddr) -> Result<(TcpListener, SocketAddr)> {
    let socket = sss_net::listen(local);
    let bound = socket.and_then(|socket| socket.local_addr().map(|at| (socket, at)));
    bound.with_context(|| format!("cannot open the {purpose} port on {local}"))
}

/// Finds out which of `wanted` this machine has at the moment.
pub(crate) async fn local_endpoints(
    wanted: &[Listen],
    options: &Options,
    wires: &Wires,
) -> Result<LocalEndpoints> {
    let found = join_all(
        wanted
            .iter()
            .map(|one| local_addresses(&one.address, wires)),
    )
    .await;
    let mut here = LocalEndpoints::default();
    let mut endpoints = Vec::new();
    for (listen, local) in wanted.iter().zip(found) {
        let local = match local {
            Ok(local) => local,
            Err(cause) => {
                here.unresolved = Some(cause);
                Vec::new()
            }
        };
        if local.is_empty() {
            here.absent.push(listen.clone());
            continue;
        }
        check_wire(listen, options, wires)?;
        endpoints.extend(local.into_iter().map(|address| Endpoint {
            wire: LocationField::Protocol.normalize(&listen.wire).into(),
            host: listen.address.host.clone(),
            address,
        }));
    }
    // Wildcard addresses go first, so that they cover the narrower ones.
    endpoints.sort_by_key(|endpoint| !endpoint.address.ip().is_unspecified());
    for endpoint in endpoints {
        if !here.endpoints.iter().any(|kept| kept.covers(&endpoint)) {
            here.endpoints.push(endpoint);
        }
    }
    Ok(here)
}

fn check_wire(Listen { wire, address }: &Listen, options: &Options, wires: &Wires) -> Result<()> {
    ensure!(
        wires.get(wire)?.authenticates() || options.allow_unauthenticated.is_some(),
        "the {wire} wire on port {} lets in anyone who can reach it, this machine's other users too; \
         use challenge or ssl, or accept that with --allow-unauthenticated read or write",
        address.port
    );
    Ok(())
}

fn not_here(option: &str, address: &Address) -> String {
    format!(
        "{option} names {:?}, which is not a name or address of this machine",
        address.host
    )
}

/// Pauses before the next look, or fails once the address has stayed away for too long. A name that
/// does not resolve may be this machine's, so that is waited for without limit.
async fn wait_or_give_up(
    started: Instant,
    unresolved: Option<String>,
    problem: &str,
) -> Result<()> {
    match unresolved {
        Some(cause) => warn_throttled!("cannot tell where to listen yet: {cause}"),
        None if started.elapsed() > ADDRESS_TIMEOUT => bail!("{problem}"),
        None => warn_throttled!("waiting for an address to come up: {problem}"),
    }
    sleep(RETRY_INTERVAL).await;
    Ok(())
}

/// What to bind for `address`, which is nothing if it is on another machine. The error says why
/// its name does not resolve.
async fn local_addresses(address: &Address, wires: &Wires) -> Result<Vec<SocketAddr>, String> {
    let Address { host, port } = address;
    let can_bind = |address: &IpAddr| UdpSocket::bind((*address, 0)).is_ok();
    let candidates: Vec<IpAddr> = match host.parse() {
        Ok(address) => vec![address],
        Err(_) if host == "localhost" && *port == 0 => vec![Ipv4Addr::LOCALHOST.into()],
        Err(_) if host == "localhost" => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        Err(_) if is_own_name(host) => vec![all_interfaces()],
        Err(_) => {
            let resolved = timeout(LOOKUP_TIMEOUT, wires.resolver().resolve(host, 0))
                .await
                .map_err(|_| format!("the name server has not answered for {host:?}"))?
                .map_err(|error| error.to_string())?;
            let is_here = resolved.iter().any(|address| can_bind(&address.ip()));
            Vec::from_iter(is_here.then(all_interfaces))
        }
    };
    let local = candidates.into_iter().filter(can_bind);
    Ok(local.map(|address| (address, *port).into()).collect())
}
