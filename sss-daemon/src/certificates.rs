//! A daemon's own certificates: loading them, and telling when they expire or would be refused.

use std::path::Path;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use rustls::ServerConfig;
use rustls::sign::SingleCertAndKey;
use sss_net::tls::{Certificate, Credentials, certified_key, crypto_provider};
use sss_wire::Config;

/// The certificate that a daemon serves with.
#[derive(Debug)]
pub(crate) struct OwnCertificate {
    credentials: Credentials,
    /// The hosts that clients ask for.
    hosts: Vec<String>,
    /// Its common name.
    pub(crate) name: String,
    /// When the first in its chain expires, in seconds since 1970.
    pub(crate) expiry: u64,
}

impl OwnCertificate {
    pub(crate) fn load(config: &Config, hosts: Vec<String>) -> Result<Self> {
        let files = config.tls_files()?;
        Ok(Self {
            credentials: Credentials::load(config)?,
            hosts,
            name: Certificate::read_all(&files.certificate)?
                .swap_remove(0)
                .name,
            expiry: expiry_of(&files.certificate, Some(&files.ca))?,
        })
    }

    /// Why peers would refuse it at this moment, if they would.
    pub(crate) fn problem(&self) -> Option<String> {
        let cause = self
            .credentials
            .check_own(self.hosts.iter().map(String::as_str))
            .err()?;
        Some(format!(
            "peers refuse this daemon's certificate, which {cause}"
        ))
    }
}

/// What a server of HTTPS shows. It asks for no certificate in return.
#[derive(Debug)]
pub struct ServerCertificate {
    /// The settings that serve with it.
    pub tls: Arc<ServerConfig>,
    /// When the first in its chain expires, in seconds since 1970.
    pub expiry: u64,
}

impl ServerCertificate {
    /// Reads a chain and its key.
    pub fn load(chain: &Path, key: &Path) -> Result<Self> {
        let own = SingleCertAndKey::from(certified_key(chain, key)?);
        let tls = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(own));
        Ok(Self {
            tls: Arc::new(tls),
            expiry: expiry_of(chain, None)?,
        })
    }
}

/// When the first certificate in a chain expires, in seconds since 1970.
pub(crate) fn expiry_of(chain: &Path, authorities: Option<&Path>) -> Result<u64> {
    let end = Certificate::end_of_chain(chain, authorities)?;
    Ok(end
        .duration_since(UNIX_EPOCH)
        .map_or(0, |time| time.as_secs()))
}
