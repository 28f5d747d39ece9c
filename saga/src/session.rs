//! Where an endpoint's credentials come from.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use sss_net::Resolver;
use sss_net::tls::Credentials;
use sss_wire::{Client, Config};

use crate::{Error, ErrorKind, Result};

/// A cluster's configuration, with its secret and certificates. Clones share their connections to
/// the daemons.
///
/// The default reads `sss.conf` from the usual places when it is first needed. Below `Signed`,
/// `tcp://` and `udp://` never need it.
#[derive(Clone, Debug, Default)]
pub struct Session {
    client: Arc<OnceLock<Client>>,
    credentials: Arc<OnceLock<Arc<Credentials>>>,
    resolver: Resolver,
}

impl Session {
    /// A session on the configuration and the wires of `client`.
    pub fn new(client: Client) -> Self {
        Self {
            resolver: client.wires().resolver().clone(),
            client: Arc::new(client.into()),
            credentials: Arc::default(),
        }
    }

    /// The addresses of a host, with IPv4 first.
    pub(crate) async fn resolve(&self, host: &str, port: u16) -> Result<Vec<SocketAddr>> {
        let resolved = self.resolver.resolve(host, port).await;
        let mut addresses = resolved.map_err(Error::no_success)?;
        addresses.sort_by_key(SocketAddr::is_ipv6);
        Ok(addresses)
    }

    pub(crate) fn client(&self) -> Result<&Client> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let client = Client::from_default_config()?;
        Ok(self.client.get_or_init(|| client))
    }

    pub(crate) fn credentials(&self) -> Result<&Arc<Credentials>> {
        if let Some(credentials) = self.credentials.get() {
            return Ok(credentials);
        }
        let missing = |cause: &str| {
            Error::new(
                ErrorKind::AuthenticationFailed,
                format!("Signed and Encrypted need certificates: {cause}"),
            )
        };
        let config = self
            .client()
            .map_err(|error| missing(error.message()))?
            .wires()
            .config();
        let credentials =
            Credentials::load(&config).map_err(|error| missing(&error.to_string()))?;
        Ok(self.credentials.get_or_init(|| credentials.into()))
    }
}

impl From<Config> for Session {
    fn from(config: Config) -> Self {
        Self::new(Client::new(config))
    }
}
