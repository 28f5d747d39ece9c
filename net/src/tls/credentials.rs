//! Loading this host's certificate and key, and the authorities that it trusts.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use sss_conf::{Config, ConfigError};

use super::certificate::Certificate;
use super::errors::describe;
use super::pem;

/// This host's certificate and key, and the authorities that it trusts.
#[derive(Debug)]
pub struct Credentials {
    /// The certificate chain and its key.
    pub own: Arc<CertifiedKey>,
    /// Checks a peer's chain.
    pub verifier: Arc<dyn ClientCertVerifier>,
    /// The cryptographic algorithms, from [`crypto_provider`].
    pub provider: Arc<CryptoProvider>,
    /// The trusted authorities.
    pub roots: Arc<RootCertStore>,
}

impl Credentials {
    /// Reads the files that `config` names for the `ssl` wire.
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        let files = config.tls_files()?;
        let bad_ca = |error: &dyn std::error::Error| {
            ConfigError::file(&files.ca, format!("cannot be a CA: {error}"))
        };
        let mut roots = RootCertStore::empty();
        for authority in Certificate::read_all(&files.ca)? {
            roots.add(authority.der).map_err(|error| bad_ca(&error))?;
        }
        let roots = Arc::new(roots);
        let provider = crypto_provider();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(|error| bad_ca(&error))?;

        let own = certified_key(&files.certificate, &files.key)?;
        Ok(Self {
            own: Arc::new(own),
            verifier,
            provider,
            roots,
        })
    }

    /// Checks that peers would accept this host's certificate now, under each of the names `hosts`.
    ///
    /// The error is worded to follow "the certificate".
    pub fn check_own<'a>(&self, hosts: impl IntoIterator<Item = &'a str>) -> Result<(), String> {
        self.verify_own(hosts).map_err(|error| describe(&error))
    }

    fn verify_own<'a>(
        &self,
        hosts: impl IntoIterator<Item = &'a str>,
    ) -> Result<(), rustls::Error> {
        let (own, issuers) = self
            .own
            .cert
            .split_first()
            .ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier
            .verify_client_cert(own, issuers, UnixTime::now())?;
        let own = ParsedCertificate::try_from(own)?;
        let algorithms = self.provider.signature_verification_algorithms.all;
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            issuers,
            UnixTime::now(),
            algorithms,
        )?;
        for name in hosts.into_iter().flat_map(ServerName::try_from) {
            rustls::client::verify_server_name(&own, &name)?;
        }
        Ok(())
    }
}

/// Returns the cryptographic algorithms that every TLS connection of the project uses.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which the docs say, but builds anywhere"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // rustls picks P-384 for the key exchange wherever both sides have it, which costs each of them
    // milliseconds. X25519 and P-256 are left, and every TLS 1.3 peer has one of those.
    provider
        .kx_groups
        .retain(|group| group.name() != rustls::NamedGroup::secp384r1);
    Arc::new(provider)
}

/// Reads a certificate chain and its key.
pub fn certified_key(certificate: &Path, key: &Path) -> Result<CertifiedKey, ConfigError> {
    let chain = Certificate::read_all(certificate)?;
    if let Some(flaw) = chain[0].flaw() {
        return Err(ConfigError::file(
            certificate,
            format!("the certificate {flaw}"),
        ));
    }
    let chain = chain
        .into_iter()
        .map(|certificate| certificate.der)
        .collect();
    let own = CertifiedKey::from_der(chain, private_key(key)?, &crypto_provider());
    own.map_err(|error| {
        let cause = match error {
            rustls::Error::InconsistentKeys(_) => "it is the key of another certificate",
            _ => "the key must be P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits",
        };
        let certificate = certificate.display();
        ConfigError::file(key, format!("does not work with {certificate}: {cause}"))
    })
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    let is_world_readable = path
        .metadata()
        .is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0);
    if is_world_readable {
        tracing::warn!(
            "everyone can read the key in {}; restrict it with chmod o-r",
            path.display()
        );
    }
    let text = pem::read(path)
        .map_err(|error| ConfigError::file(path, format!("cannot read the key: {error}")))?;
    // The parser's error is dropped, because it may quote a line of the key.
    PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| ConfigError::file(path, "holds no unencrypted private key in PEM form"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_cheap_key_exchanges_are_offered() {
        use rustls::NamedGroup::{X25519, secp256r1};
        let provider = super::crypto_provider();
        let groups = provider.kx_groups.iter().map(|group| group.name());
        assert!(groups.eq([X25519, secp256r1]));
    }
}
