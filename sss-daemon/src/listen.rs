//! From options and configuration to bound sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use anyhow::{Result, bail};
use sss_schemas::{Field, LocationField};
use sss_wire::server::Listener;
use sss_wire::wire::Wires;

use crate::{Address, Listen, Options};

/// One socket to open, and the host by which it was asked for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plan {
    pub(crate) wire: String,
    pub(crate) host: String,
    address: SocketAddr,
}

impl Plan {
    pub(crate) fn socket(&self) -> (SocketAddr, &str) {
        (self.address, &self.wire)
    }
}

/// Decides where to listen, and checks all that can be checked before the state is loaded.
pub(crate) fn plan(component: &str, options: &Options, wires: &Wires) -> Result<Vec<Plan>> {
    let config = wires.config();
    let configured: Vec<Listen> = config.locations_of(component).map(Listen::from).collect();
    let mut plans: Vec<Plan> = Vec::new();
    for Listen { wire, address } in if options.listen.is_empty() {
        &configured
    } else {
        &options.listen
    } {
        let local = local_addresses(address);
        if local.is_empty() && !options.listen.is_empty() {
            bail!(
                "--listen names {:?}, which is not a name or address of this machine",
                address.host
            );
        }
        for local in local {
            if !wires.get(wire)?.authenticates() && options.allow_unauthenticated.is_none() {
                bail!(
                    "the {wire} wire on port {} lets in anyone who can reach it, this machine's other users too; \
                     use challenge or ssl, or accept that with --allow-unauthenticated read or write",
                    address.port
                );
            }
            plans.push(Plan {
                wire: LocationField::Protocol.normalize(wire).into(),
                host: address.host.clone(),
                address: local,
            });
        }
    }
    if plans.is_empty() {
        let path = config.path().display();
        bail!(
            "{path} has no location of {component} on this machine; add one, or use --listen WIRE://HOST:PORT"
        );
    }
    Ok(without_overlaps(plans))
}

pub(crate) fn bind(component: &str, plans: &[Plan], wires: &Wires) -> Result<Vec<Listener>> {
    plans
        .iter()
        .map(|plan| {
            Ok(Listener::bind(
                wires,
                &plan.wire,
                plan.address,
                &[component],
            )?)
        })
        .collect()
}

/// Several names of this machine, or several schema versions, may lead to the same socket.
fn without_overlaps(mut plans: Vec<Plan>) -> Vec<Plan> {
    plans.sort_by_key(|plan| !plan.address.ip().is_unspecified());
    let mut kept: Vec<Plan> = Vec::new();
    for plan in plans {
        let covers = |wide: &Plan| {
            let (ours, theirs) = (plan.address, wide.address);
            let same_interface = theirs.ip() == ours.ip()
                || theirs.ip().is_unspecified() && (theirs.is_ipv6() || ours.is_ipv4());
            wide.wire == plan.wire
                && theirs.port() == ours.port()
                && ours.port() != 0
                && same_interface
        };
        if !kept.iter().any(covers) {
            kept.push(plan);
        }
    }
    kept
}

/// What to bind for `address`, which is nothing if it is on another machine.
pub(crate) fn local_addresses(Address { host, port }: &Address) -> Vec<SocketAddr> {
    let is_local = |address: &IpAddr| UdpSocket::bind((*address, 0)).is_ok();
    let candidates: Vec<IpAddr> = match host.parse() {
        Ok(address) => vec![address],
        Err(_) if host == "localhost" && *port == 0 => vec![Ipv4Addr::LOCALHOST.into()],
        Err(_) if host == "localhost" => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        Err(_) if is_own_name(host) || resolve(host).iter().any(is_local) => {
            [Ipv6Addr::UNSPECIFIED.into(), Ipv4Addr::UNSPECIFIED.into()]
                .into_iter()
                .find(is_local)
                .into_iter()
                .collect()
        }
        Err(_) => Vec::new(),
    };
    candidates
        .into_iter()
        .filter(is_local)
        .map(|address| (address, *port).into())
        .collect()
}

fn is_own_name(host: &str) -> bool {
    let own = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .to_lowercase();
    own == host || own.split('.').next() == Some(host)
}

fn resolve(host: &str) -> Vec<IpAddr> {
    (host, 0)
        .to_socket_addrs()
        .into_iter()
        .flatten()
        .map(|address| address.ip())
        .collect()
}
