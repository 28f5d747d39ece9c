//! Signatures that let a message pass through a relay unchanged.
//!
//! The sender signs its envelope and the SHA-256 of its data with its host's key, and attaches the
//! certificate chain.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use ring::digest::{Digest, SHA256, digest};
use rustls::SignatureScheme::{self, *};
use rustls::pki_types::{CertificateDer, UnixTime};
use serde::{Deserialize, Serialize};
use sss_net::tls::Credentials;

use crate::protocol::{decode, encode};
use crate::{Error, ErrorKind, Result};

const SCHEMES: [SignatureScheme; 4] = [
    ECDSA_NISTP256_SHA256,
    ECDSA_NISTP384_SHA384,
    ED25519,
    RSA_PSS_SHA256,
];
/// Keeps these signatures apart from anything else that the host's key signs.
const CONTEXT: &[u8] = b"saga-message 1\0";
const MAX_PINS: usize = 65_536;

#[derive(Serialize, Deserialize)]
struct Signature {
    scheme: u16,
    chain: Vec<Vec<u8>>,
    bytes: Vec<u8>,
}

pub(crate) fn digest_of(payload: &[u8]) -> Digest {
    digest(&SHA256, payload)
}

/// Appends a signature to an encoded envelope.
pub(crate) fn sign(credentials: &Credentials, meta: &mut Vec<u8>, payload: &Digest) -> Result<()> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::new(
            ErrorKind::AuthenticationFailed,
            format!("cannot sign with the host's key: {cause}"),
        )
    };
    let signer = credentials
        .own
        .key
        .choose_scheme(&SCHEMES)
        .ok_or_else(|| failed(&"its type is not supported"))?;
    let bytes = signer
        .sign(&[CONTEXT, meta, payload.as_ref()].concat())
        .map_err(|error| failed(&error))?;
    let chain = credentials
        .own
        .cert
        .iter()
        .map(|certificate| certificate.to_vec())
        .collect();
    meta.extend_from_slice(&encode(&Signature {
        scheme: signer.scheme().into(),
        chain,
        bytes,
    }));
    Ok(())
}

/// The fingerprint of the certificate that each sender first used. No other certificate is accepted
/// for that sender, so a relay cannot sign in the sender's name.
#[derive(Default)]
pub(crate) struct PinnedCertificates(Mutex<HashMap<Arc<str>, Digest>>);

impl PinnedCertificates {
    /// Checks the `signature` that ends `meta`.
    pub(crate) fn verify(
        &self,
        credentials: &Credentials,
        sender: &Arc<str>,
        meta: &[u8],
        signature: &[u8],
        payload: &[u8],
    ) -> Result<()> {
        let failed = |cause: &dyn std::fmt::Display| {
            Error::new(
                ErrorKind::AuthenticationFailed,
                format!("a message in the name of {sender} {cause}"),
            )
        };
        let signed = [
            CONTEXT,
            &meta[..meta.len() - signature.len()],
            digest_of(payload).as_ref(),
        ]
        .concat();
        let signature: Signature = decode(signature).map_err(|_| failed(&"is not signed"))?;
        let chain: Vec<CertificateDer<'_>> = signature
            .chain
            .iter()
            .map(|certificate| certificate.as_slice().into())
            .collect();
        let (own, intermediates) = chain
            .split_first()
            .ok_or_else(|| failed(&"has no certificate"))?;

        let certificate = webpki::EndEntityCert::try_from(own)
            .map_err(|_| failed(&"has an unreadable certificate"))?;
        let known = credentials
            .provider
            .signature_verification_algorithms
            .mapping
            .iter();
        let mut algorithms = known
            .filter(|(scheme, _)| u16::from(*scheme) == signature.scheme)
            .flat_map(|(_, algorithms)| *algorithms);
        let is_intact = algorithms.any(|algorithm| {
            certificate
                .verify_signature(*algorithm, &signed, &signature.bytes)
                .is_ok()
        });
        if !is_intact {
            return Err(failed(&"was changed on its way"));
        }

        let fingerprint = digest_of(own);
        let mut pins = self.0.lock();
        match pins.get(sender) {
            Some(pinned) if pinned.as_ref() == fingerprint.as_ref() => return Ok(()),
            Some(_) => return Err(failed(&"has another certificate than its earlier ones")),
            None => {}
        }
        let trusted = credentials
            .verifier
            .verify_client_cert(own, intermediates, UnixTime::now());
        trusted
            .map_err(|error| failed(&format!("has a certificate that is not trusted: {error}")))?;
        if pins.len() >= MAX_PINS {
            pins.clear();
        }
        pins.insert(sender.clone(), fingerprint);
        Ok(())
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }
}
