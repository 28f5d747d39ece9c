//! Connecting to the first of a host's addresses that answers, as RFC 8305 describes.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

/// How long an attempt runs before the next address is tried in parallel.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;

/// Connects to the first of `addresses` that answers. Attempts start in order and overlap.
///
/// It has no timeout of its own, so the caller must set one.
pub async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    if let [only] = addresses {
        return connect_to(*only).await;
    }
    let mut untried = alternate_families(addresses);
    let mut attempts = FuturesUnordered::new();
    let mut failure: Option<io::Error> = None;
    loop {
        if let Some(address) = untried.pop_front() {
            attempts.push(connect_to(address));
        }
        let ended = match untried.is_empty() {
            true => Ok(attempts.next().await),
            false => timeout(ATTEMPT_DELAY, attempts.next()).await,
        };
        match ended {
            Ok(Some(Ok(socket))) => return Ok(socket),
            // "Connection refused" is more useful to report than a missing route for one family.
            Ok(Some(Err(error))) if error.kind() == ErrorKind::ConnectionRefused => {
                failure = Some(error);
            }
            Ok(Some(Err(error))) => failure = failure.or(Some(error)),
            Ok(None) => return Err(failure.unwrap_or(ErrorKind::AddrNotAvailable.into())),
            // The attempts are slow, so another one joins them.
            Err(_) => {}
        }
    }
}

/// Interleaves IPv4 and IPv6 addresses. A family that does not work at all then delays the
/// connection only once, however many addresses it has.
fn alternate_families(addresses: &[SocketAddr]) -> VecDeque<SocketAddr> {
    let starts_with_ipv4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
    let (mut preferred, mut others): (VecDeque<SocketAddr>, VecDeque<SocketAddr>) = addresses
        .iter()
        .partition(|address| address.is_ipv4() == starts_with_ipv4);
    let mut ordered = VecDeque::new();
    while !preferred.is_empty() || !others.is_empty() {
        ordered.extend(preferred.pop_front());
        ordered.extend(others.pop_front());
    }
    ordered.truncate(MAX_ADDRESSES);
    ordered
}

async fn connect_to(address: SocketAddr) -> io::Result<TcpStream> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4(),
        SocketAddr::V6(_) => TcpSocket::new_v6(),
    }?;
    // The kernel may give this socket the port of a daemon that is down, which must still be able
    // to start.
    socket.set_reuseaddr(true)?;
    let stream = socket.connect(address).await?;
    // If the kernel picks the very port that is being called, TCP connects the socket to itself.
    let own = stream.local_addr()?;
    if own.port() == address.port() && stream.peer_addr()? == own {
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        return Err(ErrorKind::ConnectionRefused.into());
    }
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns() {
        let parse = |texts: [&str; 4]| texts.map(|text| text.parse::<SocketAddr>().unwrap());
        assert_eq!(
            alternate_families(&parse(["[::1]:1", "[::2]:1", "[::3]:1", "10.0.0.1:1"])),
            parse(["[::1]:1", "10.0.0.1:1", "[::2]:1", "[::3]:1"])
        );
    }
}
