//! Saying in plain words why TLS refused a certificate.

use std::io::{self, ErrorKind};

use rustls::{AlertDescription, CertificateError, Error};
use sss_schemas::Quoted;

/// Rewrites a rustls error as advice for an administrator. Other errors pass unchanged.
///
/// A certificate that either side refuses becomes `PermissionDenied`. Apply this to reads and
/// writes as well as handshakes: under TLS 1.3, a client learns that its certificate was refused
/// only when it first reads.
pub fn explain_tls(error: io::Error) -> io::Error {
    let refused = |message: String| io::Error::new(ErrorKind::PermissionDenied, message);
    match error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<Error>())
    {
        Some(cause @ Error::InvalidCertificate(_)) => {
            refused(format!("its certificate {}", describe(cause)))
        }
        Some(Error::NoCertificatesPresented) => {
            refused("it showed no certificate; it needs one from the CA in sss.conf".into())
        }
        Some(Error::AlertReceived(alert)) => match describe_alert(*alert) {
            Some(cause) => refused(format!("it refused our certificate, which {cause}")),
            None => error,
        },
        Some(Error::InvalidMessage(_)) => io::Error::new(
            ErrorKind::InvalidData,
            "the peer does not speak TLS; is this the right wire?",
        ),
        _ => error,
    }
}

/// Says what is wrong with a certificate, in words that follow "the certificate".
pub(super) fn describe(error: &Error) -> String {
    use CertificateError::*;
    let Error::InvalidCertificate(cause) = error else {
        return format!("cannot be used: {error}");
    };
    let text = match cause {
        Expired | ExpiredContext { .. } => {
            "has expired, or one in its chain has; issue a new one, or check the clock"
        }
        NotValidYet | NotValidYetContext { .. } => "is not valid yet; check the clocks",
        UnknownIssuer | BadSignature => {
            "is not from an authority in the ca-file, or lacks an intermediate certificate"
        }
        NotValidForNameContext {
            expected,
            presented,
        } => {
            let host = Quoted(&expected.to_str()).to_string();
            return match presented.is_empty() {
                true => format!(
                    "has no subjectAltName, and a common name does not count; issue one for {host}"
                ),
                false => format!("is not valid for name {host}; add that to its subjectAltName"),
            };
        }
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not for both client and server authentication; issue it with both usages, or none"
        }
        UnsupportedSignatureAlgorithmContext { .. }
        | UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed in a way that is not supported, as by a P-521 authority or with SHA-1; \
             use an authority with a P-256, P-384, Ed25519 or RSA key"
        }
        // rustls passes these on from webpki with no variant of its own.
        Other(other) => match other.to_string().as_str() {
            "UnsupportedCertVersion" => "is X.509 version 1, and TLS needs version 3",
            "CaUsedAsEndEntity" => "is that of an authority; issue one for the host from it",
            other => return format!("cannot be used: {other}"),
        },
        other => return format!("cannot be used: {other}"),
    };
    text.into()
}

/// Says why the peer refused our certificate, or returns `None` if `alert` is about something else.
fn describe_alert(alert: AlertDescription) -> Option<&'static str> {
    use AlertDescription::*;
    Some(match alert {
        CertificateExpired => "has expired or is not valid yet; check its dates and the clocks",
        UnknownCA | DecryptError => {
            "is not from an authority in its ca-file, or is signed in a way that it does not support"
        }
        UnsupportedCertificate => {
            "is not for client authentication; issue it with both usages, or none"
        }
        BadCertificate | CertificateRevoked | CertificateUnknown | CertificateRequired
        | AccessDenied => "must be a current one from the CA in sss.conf",
        _ => return None,
    })
}
