//! A certificate authority for the `ssl` wire, and certificates from it.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use pem::{EncodeConfig, LineEnding, Pem};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use sss_net::tls::Certificate;

use super::files::NewFile;

pub(crate) const AUTHORITY_KEY_FILE: &str = "ca.key";
pub(crate) const VALID_DAYS: u32 = 3650;
/// The files that each host gets: the trusted authorities, its certificate, and its key.
pub(super) const HOST_FILES: [&str; 3] = ["ca.pem", "host.pem", "host.key"];

const DAY: Duration = Duration::from_secs(24 * 3600);
/// X.509's limit on a common name.
const MAX_COMMON_NAME_CHARS: usize = 64;

/// An authority and its private key. It has no `Debug`, which could print the key.
pub(crate) struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// The certificates that hosts trust, in PEM form. This authority's own is among them.
    trusted: String,
}

impl Authority {
    /// Creates an authority. Also returns the file in `folder` that will keep its key.
    pub(crate) fn create(folder: &Path) -> Result<(Self, NewFile)> {
        // Verifiers find an issuer by its name, so two clusters' authorities must not share one.
        let name = format!("SSS authority {:08x}", rand::random::<u32>());
        let mut params = certificate_params(&name, Vec::new(), VALID_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = new_key()?;
        let purpose = "the authority's key, needed only to issue certificates";
        let file = NewFile::private(
            folder.join(AUTHORITY_KEY_FILE),
            purpose,
            key.serialize_pem(),
        );
        let authority = Self {
            trusted: params.self_signed(&key)?.pem(),
            issuer: Issuer::new(params, key),
        };
        Ok((authority, file))
    }

    /// Loads the authority in the file `trusted` whose key is in `key_file`.
    pub(crate) fn load(trusted: &Path, key_file: &Path) -> Result<Self> {
        let authorities = Certificate::read_all(trusted)?;
        let shown = key_file.display();
        let key = std::fs::read_to_string(key_file);
        let key = key.with_context(|| {
            format!("cannot read the authority's key {shown}; name it with --ca-key")
        })?;
        // The parser's own message may quote a line of the key.
        let key = KeyPair::from_pem(&key)
            .ok()
            .with_context(|| format!("{shown} holds no unencrypted PKCS #8 key in PEM form"))?;
        let own = authorities
            .iter()
            .find(|authority| authority.public_key == key.public_key_raw());
        let own = own.with_context(|| {
            format!(
                "{shown} is not the key of an authority in {}",
                trusted.display()
            )
        })?;
        ensure!(
            own.not_after > SystemTime::now(),
            "the authority in {} has expired; make a new one with `init --tls`",
            trusted.display()
        );
        // The certificates are encoded again and not copied, since their file might hold a key too.
        let encoding = EncodeConfig::new().set_line_ending(LineEnding::LF);
        let trusted = authorities
            .iter()
            .map(|certificate| {
                pem::encode_config(&Pem::new("CERTIFICATE", certificate.der.to_vec()), encoding)
            })
            .collect();
        Ok(Self {
            issuer: Issuer::from_ca_cert_der(&own.der, key)?,
            trusted,
        })
    }

    /// The files with which a host is a client called `name`, and a server under `name` and
    /// `other_names`.
    pub(crate) fn issue(
        &self,
        folder: &Path,
        name: &str,
        other_names: &[String],
        days: u32,
    ) -> Result<[NewFile; 3]> {
        let names = [name.to_owned()]
            .into_iter()
            .chain(other_names.iter().filter(|other| *other != name).cloned());
        let mut params = certificate_params(name, names.collect(), days)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        params.use_authority_key_identifier_extension = true;
        let key = new_key()?;
        let [authority_file, certificate_file, key_file] = HOST_FILES.map(|file| folder.join(file));
        Ok([
            NewFile::public(
                authority_file,
                "the cluster's certificate authority",
                self.trusted.clone(),
            ),
            NewFile::public(
                certificate_file,
                "the host's certificate",
                params.signed_by(&key, &self.issuer)?.pem(),
            ),
            NewFile::private(key_file, "its key", key.serialize_pem()),
        ])
    }
}

fn certificate_params(
    common_name: &str,
    names: Vec<String>,
    days: u32,
) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(
        DnType::CommonName,
        common_name
            .chars()
            .take(MAX_COMMON_NAME_CHARS)
            .collect::<String>(),
    );
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed()?;
    // Starting yesterday allows for nodes whose clocks are behind.
    params.not_before = now - DAY;
    params.not_after = now + DAY * days;
    Ok(params)
}

/// Makes a P-256 key. With rcgen's default, P-384, each side of a handshake takes milliseconds.
fn new_key() -> Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}
