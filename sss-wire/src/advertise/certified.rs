//! Which of this machine's names its certificate is valid for. TLS clients check the host that was
//! registered, letter by letter.

use std::time::Duration;

use tokio::time::timeout;

use crate::wire::Wires;
use sss_net::machine::{host_name, is_loopback_host, leads_only_here, short};
use sss_net::tls::Certificate;

const LOOKUP_TIME: Duration = Duration::from_millis(500);

/// This machine's certificate, if it has one that can be read.
pub(super) fn own_certificate(wires: &Wires) -> Option<Certificate> {
    let path = wires.config().tls_files().ok()?.certificate;
    Certificate::read_all(&path).ok()?.into_iter().next()
}

/// The host name in a form that `certificate` is valid for: as it is, without its domain, or with
/// one that the certificate gives.
pub(super) fn host_name_in(certificate: &Certificate) -> Option<String> {
    let full = host_name();
    let short = short(&full);
    let qualified = certificate.hosts.iter().filter_map(|host| {
        let (first, domain) = host.split_once('.')?;
        (first == short || first == "*").then(|| format!("{short}.{domain}"))
    });
    [full.clone(), short.to_owned()]
        .into_iter()
        .chain(qualified)
        .find(|name| !is_loopback_host(name) && certificate.is_valid_for(name))
}

/// Any host in `certificate`, for a machine that does not know its own name. One that leads here
/// is the best.
pub(super) async fn any_host_in(certificate: &Certificate, wires: &Wires) -> Option<String> {
    let hosts: Vec<&String> = certificate
        .hosts
        .iter()
        .filter(|host| !is_loopback_host(host) && !host.starts_with('*'))
        .collect();
    for host in &hosts {
        let addresses = timeout(LOOKUP_TIME, wires.resolver().resolve(host, 0)).await;
        if matches!(addresses, Ok(Ok(addresses)) if leads_only_here(&addresses)) {
            return Some((*host).clone());
        }
    }
    hosts.first().map(|host| (*host).clone())
}
