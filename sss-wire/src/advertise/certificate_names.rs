//! Finding a name of this machine that its certificate is valid for. TLS clients compare the
//! certificate with the registered host exactly.

use std::time::Duration;

use sss_net::machine::{are_all_local, host_name, is_loopback_host, short_name};
use sss_net::tls::Certificate;
use tokio::time::timeout;

use crate::wire::Wires;

const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);

/// This machine's certificate, if it has one that can be read.
pub(super) fn own_certificate(wires: &Wires) -> Option<Certificate> {
    let path = wires.config().tls_files().ok()?.certificate;
    Certificate::read_all(&path).ok()?.into_iter().next()
}

/// Returns the machine's host name in a form that `certificate` is valid for: as it is, without its
/// domain, or with a domain from the certificate.
pub(super) fn host_name_in(certificate: &Certificate) -> Option<String> {
    let full = host_name();
    let short = short_name(&full);
    let qualified = certificate.hosts.iter().filter_map(|host| {
        let (first, domain) = host.split_once('.')?;
        (first == short || first == "*").then(|| format!("{short}.{domain}"))
    });
    [full.clone(), short.to_owned()]
        .into_iter()
        .chain(qualified)
        .find(|name| !is_loopback_host(name) && certificate.is_valid_for(name))
}

/// Returns some host from `certificate`, preferring one that resolves to this machine. It is the
/// fallback when the certificate does not cover the machine's host name.
pub(super) async fn any_host_in(certificate: &Certificate, wires: &Wires) -> Option<String> {
    let hosts: Vec<&String> = certificate
        .hosts
        .iter()
        .filter(|host| !is_loopback_host(host) && !host.starts_with('*'))
        .collect();
    for host in &hosts {
        let addresses = timeout(LOOKUP_TIMEOUT, wires.resolver().resolve(host, 0)).await;
        if matches!(addresses, Ok(Ok(addresses)) if are_all_local(&addresses)) {
            return Some((*host).clone());
        }
    }
    hosts.first().map(|host| (*host).clone())
}
