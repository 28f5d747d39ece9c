//! Keeping an eye on a daemon's own certificates.

use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use sss_wire::Config;
use sss_wire::internal::{Certificate, Credentials};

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

/// When the first certificate in a chain expires, in seconds since 1970.
pub(crate) fn expiry_of(chain: &Path, authorities: Option<&Path>) -> Result<u64> {
    let end = Certificate::end_of_chain(chain, authorities)?;
    Ok(end
        .duration_since(UNIX_EPOCH)
        .map_or(0, |time| time.as_secs()))
}
