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

/// How long one address has before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 16;

/// Tries `addresses` in order, overlapping. The caller sets the deadline.
pub async fn connect(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    if let [only] = addresses {
        return connect_to(*only).await;
    }
    let mut waiting = alternate_families(addresses);
    let mut running = FuturesUnordered::new();
    let mut failure: Option<io::Error> = None;
    loop {
        running.extend(waiting.pop_front().map(connect_to));
        let ended = match waiting.is_empty() {
            true => Ok(running.next().await),
            false => timeout(HEAD_START, running.next()).await,
        };
        match ended {
            Ok(Some(Ok(socket))) => return Ok(socket),
            // A refusal says more than that one family has no route.
            Ok(Some(Err(error))) if error.kind() == ErrorKind::ConnectionRefused => {
                failure = Some(error);
            }
            Ok(Some(Err(error))) => failure = failure.or(Some(error)),
            Ok(None) => return Err(failure.unwrap_or(ErrorKind::AddrNotAvailable.into())),
            Err(_) => {}
        }
    }
}

/// A family that is broken as a whole then costs one head start, however many addresses it has.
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
    // If it gets the very port that it calls, TCP connects it to itself.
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
