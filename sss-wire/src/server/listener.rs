//! A bound socket, and what is served on it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use sss_net::listen;
use sss_schemas::Field;
use tokio::net::TcpListener;

use crate::wire::Wires;
use crate::{Error, LocationField};

/// A socket that listens on one wire. Give it to [`Server::start`](super::Server::start).
pub struct Listener {
    pub(super) socket: TcpListener,
    pub(super) service: Arc<Service>,
    address: SocketAddr,
}

/// What is served on one listener. Each of its connections refers to this.
pub(super) struct Service {
    pub(super) wire_name: String,
    /// Each new connection gets its wire from here, since the wire's credentials may change.
    pub(super) wires: Wires,
    pub(super) authenticates: bool,
    pub(super) components: Vec<String>,
}

impl Listener {
    /// Listens on `address` with the wire named `wire`. It must be called within a tokio runtime.
    ///
    /// Port 0 takes a free port, and the address `::` accepts IPv4 too. `components` are the names
    /// that are served here. On `http`, each has its own path. On the other built-in wires, every
    /// request is for the first.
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

    /// The address that the listener is bound to, with its actual port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The name of the listener's wire.
    pub fn wire(&self) -> &str {
        &self.service.wire_name
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.wire(), self.address)
    }
}
