//! The options of TCP sockets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;

/// The kernel lowers this to its own limit. When a whole cluster boots, all of that is needed.
const BACKLOG: i32 = 65_535;

/// Listens on `address` with the longest possible backlog, and with keep-alive on each connection.
/// The address `::` accepts IPv4 too.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Accepted sockets inherit this.
    keep_alive(SockRef::from(&socket), Duration::from_secs(60))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Makes the kernel notice within about two minutes that a peer has vanished.
///
/// The first probe goes out after `idle_time` without traffic. If another machine has taken over
/// the peer's address, it answers the probe with a reset, so clients should choose a short time.
pub fn keep_alive(socket: SockRef<'_>, idle_time: Duration) -> io::Result<()> {
    const INTERVAL: Duration = Duration::from_secs(10);
    let retries = (Duration::from_secs(120) - idle_time).as_secs() / INTERVAL.as_secs();
    let probes = TcpKeepalive::new()
        .with_time(idle_time)
        .with_interval(INTERVAL);
    socket.set_tcp_keepalive(&probes.with_retries(retries as u32))
}
