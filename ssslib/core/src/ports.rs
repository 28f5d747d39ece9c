//! Which wire to speak on a socket that the program has accepted.
//!
//! The specification's `ServerInit` passes only the socket, so the wire is inferred from its port.

use std::collections::HashMap;
use std::net::SocketAddr;

use parking_lot::Mutex;
use sss_net::machine::is_own_name;
use sss_wire::wire::Wires;
use sss_wire::{Config, Location};

use crate::failure::Result;

/// What one port serves.
#[derive(Clone, Default)]
pub(crate) struct Service {
    pub(crate) wire: String,
    pub(crate) components: Vec<String>,
}

/// The services that one library has registered, by port.
#[derive(Default)]
pub(crate) struct Ports(Mutex<HashMap<u16, Service>>);

impl Ports {
    /// Adds the location's component to its port. The wire that was registered last counts.
    pub(crate) fn insert(&self, location: &Location) {
        let mut ports = self.0.lock();
        let service = ports.entry(location.port()).or_default();
        service.wire = location.protocol().into();
        service
            .components
            .retain(|known| known != location.component());
        service.components.push(location.component().into());
    }

    /// The service at a local address: the one that was registered for its port, or else a static
    /// location there, or else the directory's wire with no components.
    pub(crate) fn service_at(&self, address: SocketAddr, wires: &Wires) -> Result<Service> {
        let registered = self.0.lock().get(&address.port()).cloned();
        match registered.or_else(|| static_service(&wires.config(), address)) {
            Some(service) => Ok(service),
            None => Ok(Service {
                wire: wires.default_wire()?,
                components: Vec::new(),
            }),
        }
    }
}

/// The service that the configuration puts at this address of this machine.
fn static_service(config: &Config, address: SocketAddr) -> Option<Service> {
    let ip = address.ip().to_canonical();
    let is_here = |host: &str| {
        host == ip.to_string() || (host == "localhost" && ip.is_loopback()) || is_own_name(host)
    };
    let here: Vec<&Location> = config
        .locations()
        .iter()
        .filter(|location| location.port() == address.port() && is_here(&location.host()))
        .collect();
    Some(Service {
        wire: here.first()?.protocol().into(),
        components: here
            .iter()
            .map(|location| location.component().into())
            .collect(),
    })
}
