//! What a certificate says of itself.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::certificate::X509CertificateParser;
use x509_parser::nom::Parser;
use x509_parser::time::ASN1Time;

use crate::ConfigError;

/// One certificate, which has not been verified.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// All of it.
    pub der: CertificateDer<'static>,
    /// Its common name, which `<access>` rules go by. It is empty unless there is just one.
    pub name: String,
    /// Its subject's public key, without the algorithm.
    pub public_key: Vec<u8>,
    /// When it becomes valid.
    pub not_before: SystemTime,
    /// When it expires.
    pub not_after: SystemTime,
}

impl Certificate {
    /// Those in a PEM file, of which there is at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, ConfigError> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            ConfigError::file(path, format!("cannot read a certificate: {cause}"))
        };
        let found =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let found = found.map_err(|error| unreadable(&error))?;
        if found.is_empty() {
            return Err(ConfigError::file(path, "holds no certificate in PEM form"));
        }
        found
            .iter()
            .map(|der| Self::parse(der).ok_or_else(|| unreadable(&"it is not X.509")))
            .collect()
    }

    pub(super) fn parse(der: &CertificateDer<'_>) -> Option<Self> {
        let (_, parsed) = X509CertificateParser::new()
            .with_deep_parse_extensions(false)
            .parse(der)
            .ok()?;
        let name = match parsed.subject().iter_common_name().collect::<Vec<_>>()[..] {
            [only] => only.as_str().unwrap_or_default(),
            _ => "",
        };
        let time =
            |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        Some(Self {
            der: der.clone().into_owned(),
            name: name.into(),
            public_key: parsed.public_key().subject_public_key.data.to_vec(),
            not_before: time(parsed.validity().not_before),
            not_after: time(parsed.validity().not_after),
        })
    }
}
