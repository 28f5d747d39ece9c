//! A certificate authority for the `ssl` wire, and a host's certificate from it.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};

use super::NewFile;

/// Names the files that [`certificates`] makes.
pub(super) const WIRE_ELEMENT: &str =
    r#"<wire protocol="ssl" ca-file="ca.pem" cert-file="host.pem" key-file="host.key"/>"#;

const DAY: Duration = Duration::from_secs(24 * 3600);
const VALID_DAYS: u32 = 3650;
/// X.509's limit on a common name.
const NAME_CHARS: usize = 64;

/// A new authority, and a certificate with which `host` can be both server and client.
pub(crate) fn certificates(folder: &Path, host: &str) -> Result<[NewFile; 4]> {
    let (authority, authority_key) = (authority()?, KeyPair::generate()?);
    let host_key = KeyPair::generate()?;
    let authority_pem = authority.self_signed(&authority_key)?.pem();
    let host_pem =
        host_certificate(host)?.signed_by(&host_key, &Issuer::from_params(&authority, &authority_key))?.pem();
    Ok([
        NewFile::public(folder.join("ca.pem"), "the cluster's certificate authority", authority_pem),
        NewFile::private(
            folder.join("ca.key"),
            "its key, needed only to issue certificates",
            authority_key.serialize_pem(),
        ),
        NewFile::public(folder.join("host.pem"), "the host's certificate, valid for ten years", host_pem),
        NewFile::private(folder.join("host.key"), "its key", host_key.serialize_pem()),
    ])
}

fn authority() -> Result<CertificateParams> {
    // Verifiers find an issuer by its name, so two clusters' authorities must not share one.
    let mut params = certificate(&format!("SSS authority {:08x}", rand::random::<u32>()), Vec::new())?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    Ok(params)
}

fn host_certificate(host: &str) -> Result<CertificateParams> {
    let names = BTreeSet::from([host, "localhost", "127.0.0.1", "::1"]);
    let mut params = certificate(host, names.into_iter().map(String::from).collect())?;
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

fn certificate(common_name: &str, other_names: Vec<String>) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(other_names)?;
    params.distinguished_name.push(DnType::CommonName, common_name.chars().take(NAME_CHARS).collect::<String>());
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed()?;
    // Starting yesterday allows for nodes whose clocks are behind.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * VALID_DAYS);
    Ok(params)
}
