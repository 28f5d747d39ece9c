//! Sockets under links: accepting and making connections, and moving frames over them.

mod admission;
pub(crate) mod bundle;
mod dial;
pub(crate) mod frame;
mod listener;
mod pipe;
mod stream;
mod udp;

use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use dial::connect;
pub(crate) use listener::{Listener, listen};
pub(crate) use udp::MOST_MESSAGE_BYTES as MOST_UDP_MESSAGE_BYTES;

use crate::{Error, Result};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A link is heard from this often within its timeout. After half as many silent beats its connection counts as broken.
const BEATS: u32 = 8;

/// The addresses of a host, with IPv4 first.
async fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::no_success(format!("cannot resolve {host:?}: {cause}"))
    };
    let mut addresses: Vec<SocketAddr> = tokio::net::lookup_host((host, port))
        .await
        .map_err(|error| failed(&error))?
        .collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    if addresses.is_empty() {
        Err(failed(&"it has no address"))
    } else {
        Ok(addresses)
    }
}
