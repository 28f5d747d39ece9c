//! The fields of an X.509 certificate that the project's programs look at.

use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use sss_conf::ConfigError;
use x509_parser::certificate::X509CertificateParser;
use x509_parser::extensions::{GeneralName, SubjectAlternativeName};
use x509_parser::nom::Parser;
use x509_parser::oid_registry::{OID_NIST_EC_P521, OID_X509_EXT_SUBJECT_ALT_NAME};
use x509_parser::prelude::{FromDer, X509Version};
use x509_parser::time::ASN1Time;

/// One certificate, which has not been verified.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// The whole certificate in DER form.
    pub der: CertificateDer<'static>,
    /// The common name, which `<access>` rules match. It is empty unless there is exactly one.
    pub name: String,
    /// The names and addresses in the subjectAltName. TLS clients check only these.
    pub hosts: Vec<String>,
    /// Its subject's public key, without the algorithm.
    pub public_key: Vec<u8>,
    /// When it becomes valid.
    pub not_before: SystemTime,
    /// When it expires.
    pub not_after: SystemTime,
    subject: Vec<u8>,
    issuer: Vec<u8>,
    is_version_3: bool,
    has_p521_key: bool,
}

impl Certificate {
    /// Reads every certificate in a PEM file. A file with none is an error.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, ConfigError> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            ConfigError::file(path, format!("cannot read a certificate: {cause}"))
        };
        let text = super::pem::read(path).map_err(|error| unreadable(&error))?;
        let found = CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>();
        let found = found.map_err(|_| unreadable(&"its PEM form is damaged or cut short"))?;
        if found.is_empty() {
            return Err(ConfigError::file(path, "holds no certificate in PEM form"));
        }
        found
            .iter()
            .map(|der| Self::parse(der).ok_or_else(|| unreadable(&"it is not X.509")))
            .collect()
    }

    /// Returns the earliest expiry in the chain in the file `own`, including its authority in the
    /// file `trusted`.
    pub fn end_of_chain(own: &Path, trusted: Option<&Path>) -> Result<SystemTime, ConfigError> {
        let chain = Self::read_all(own)?;
        let authorities = trusted.map(Self::read_all).transpose()?.unwrap_or_default();
        let mut link = &chain[0];
        let mut end = link.not_after;
        // A renewed authority has the same subject as the old one, so the later expiry counts. The
        // loop is bounded in case certificates have issued each other.
        for _ in 0..chain.len() + authorities.len() {
            let issuers = chain
                .iter()
                .chain(&authorities)
                .filter(|one| one.has_issued(link));
            let Some(issuer) = issuers.max_by_key(|issuer| issuer.not_after) else {
                break;
            };
            end = end.min(issuer.not_after);
            link = issuer;
        }
        Ok(end)
    }

    /// Whether a TLS client that connects to `host` would accept this certificate's names.
    pub fn is_valid_for(&self, host: &str) -> bool {
        match (
            ParsedCertificate::try_from(&self.der),
            ServerName::try_from(host),
        ) {
            (Ok(parsed), Ok(name)) => rustls::client::verify_server_name(&parsed, &name).is_ok(),
            _ => false,
        }
    }

    /// Says why TLS cannot use this certificate whoever issued it, in words that follow "the
    /// certificate".
    pub(super) fn flaw(&self) -> Option<&'static str> {
        if !self.is_version_3 {
            Some(
                "is X.509 version 1, and TLS needs version 3; issue it again with a subjectAltName",
            )
        } else if self.has_p521_key {
            Some("has a P-521 key, which is not supported; use P-256, P-384, Ed25519 or RSA")
        } else {
            None
        }
    }

    /// Reads one certificate, or gives `None` if it is malformed.
    pub fn parse(der: &CertificateDer<'_>) -> Option<Self> {
        // Parsing every extension builds a table that is never freed, which valgrind shows to C
        // programs.
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let (_, parsed) = parser.parse(der).ok()?;
        let name = match parsed.subject().iter_common_name().collect::<Vec<_>>()[..] {
            [only] => only.as_str().unwrap_or_default(),
            _ => "",
        };
        let time =
            |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        let extension = parsed
            .get_extension_unique(&OID_X509_EXT_SUBJECT_ALT_NAME)
            .ok()
            .flatten();
        let alternatives = extension.and_then(|it| SubjectAlternativeName::from_der(it.value).ok());
        let alternatives = alternatives
            .iter()
            .flat_map(|(_, names)| &names.general_names);
        let curve = parsed.public_key().algorithm.parameters.as_ref();
        Some(Self {
            der: der.clone().into_owned(),
            name: name.into(),
            hosts: alternatives.filter_map(host_in).collect(),
            public_key: parsed.public_key().subject_public_key.data.to_vec(),
            not_before: time(parsed.validity().not_before),
            not_after: time(parsed.validity().not_after),
            subject: parsed.subject().as_raw().into(),
            issuer: parsed.issuer().as_raw().into(),
            is_version_3: parsed.version() == X509Version::V3,
            has_p521_key: curve.is_some_and(|curve| curve.as_oid() == Ok(OID_NIST_EC_P521)),
        })
    }

    fn has_issued(&self, other: &Self) -> bool {
        self.subject == other.issuer && other.subject != other.issuer
    }
}

fn host_in(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.to_lowercase()),
        GeneralName::IPAddress(bytes) => {
            let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            let address = ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.ok()?.to_string())
        }
        _ => None,
    }
}
