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
pub(crate) use pipe::wire_for;
pub(crate) use udp::MOST_MESSAGE_BYTES as MOST_UDP_MESSAGE_BYTES;

use crate::{Error, Result, Session};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// A link is heard from this often within its timeout. After half as many silent beats its connection counts as broken.
const BEATS: u32 = 8;

/// The addresses of a host, with IPv4 first.
async fn resolve(session: &Session, host: &str, port: u16) -> Result<Vec<SocketAddr>> {
    let resolved = session.resolver().resolve(host, port).await;
    let mut addresses = resolved.map_err(Error::no_success)?;
    addresses.sort_by_key(SocketAddr::is_ipv6);
    Ok(addresses)
}
