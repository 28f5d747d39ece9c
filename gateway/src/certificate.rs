//! The certificate for HTTPS.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use sss_daemon::ServerCertificate;
use tokio_rustls::TlsAcceptor;

use crate::watched::Reread;

/// The last certificate and key that could be used.
#[derive(Clone)]
pub(crate) struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    pub(crate) acceptor: TlsAcceptor,
    /// When the first certificate in the chain expires, in seconds since 1970.
    pub(crate) expiry: u64,
    problem: Option<String>,
}

impl Certificate {
    pub(crate) fn load(chain_file: &Path, key_file: &Path) -> Result<Self> {
        let ServerCertificate { tls, expiry } = ServerCertificate::load(chain_file, key_file)?;
        Ok(Self {
            chain_file: chain_file.into(),
            key_file: key_file.into(),
            acceptor: tls.into(),
            expiry,
            problem: None,
        })
    }

    /// A message that says that the certificate has expired, if it has.
    pub(crate) fn expiry_fault(&self) -> Option<String> {
        let has_expired = UNIX_EPOCH + Duration::from_secs(self.expiry) < SystemTime::now();
        has_expired.then(|| {
            format!(
                "the certificate in {} has expired",
                self.chain_file.display()
            )
        })
    }
}

impl Reread for Certificate {
    fn paths(&self) -> Vec<PathBuf> {
        vec![self.chain_file.clone(), self.key_file.clone()]
    }

    fn reread(&self) -> Self {
        let problem = match Self::load(&self.chain_file, &self.key_file) {
            Ok(new) => match new.expiry_fault() {
                Some(fault) => fault,
                None => return new,
            },
            Err(error) => format!("{error:#}"),
        };
        Self {
            problem: Some(format!(
                "keeping the certificate that was read before: {problem}"
            )),
            ..self.clone()
        }
    }

    fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }
}
