//! A bound socket, and what is served on it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use sss_net::listen;
use sss_schemas::Field;
use tokio::net::TcpListener;

use crate::wire::Wires;
use crate::{Error, LocationField};

/// A socket that listens on one wire.
pub struct Listener {
    pub(super) socket: TcpListener,
    pub(super) service: Arc<Service>,
    address: SocketAddr,
}

pub(super) struct Service {
    pub(super) wire_name: String,
    /// The wire is taken anew for each connection, since its credentials may change.
    pub(super) wires: Wires,
    pub(super) authenticates: bool,
    pub(super) components: Vec<String>,
}

impl Listener {
    /// Listens on `address`, from within a tokio runtime. Port 0 takes a free port, and `::` covers IPv4 too.
    ///
    /// On `http` each of `components` has its own path. On other wires every request is for the first.
    pub fn bind(
        wires: &Wires,
        wire: &str,
        address: SocketAddr,
        components: &[&str],
    ) -> Result<Self, Error> {
        let service = Service {
            wire_name: LocationField::Protocol.normalize(wire).into(),
            wires: wires.clone(),
            authenticates: wires.get(wire)?.authenticates(),
            components: components.iter().map(|name| name.to_string()).collect(),
        };
        let socket = listen(address).map_err(|error| Error::listen(address, &error))?;
        let address = socket
            .local_addr()
            .map_err(|error| Error::listen(address, &error))?;
        Ok(Self {
            socket,
            service: Arc::new(service),
            address,
        })
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The name of its wire.
    pub fn wire(&self) -> &str {
        &self.service.wire_name
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.wire(), self.address)
    }
}
