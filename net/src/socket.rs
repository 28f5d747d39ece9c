//! The options of TCP sockets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;

/// The kernel lowers this to its own limit. A boot storm needs all that it allows.
const BACKLOG: i32 = 65_535;

/// A socket that listens with the longest backlog, and whose connections keep alive.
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
/// The first probe goes out after `quiet`. A machine that has taken over the peer's address
/// answers that with a reset, so a client should not be slow to send it.
pub fn keep_alive(socket: SockRef<'_>, quiet: Duration) -> io::Result<()> {
    const INTERVAL: Duration = Duration::from_secs(10);
    let retries = (Duration::from_secs(120) - quiet).as_secs() / INTERVAL.as_secs();
    let probes = TcpKeepalive::new().with_time(quiet).with_interval(INTERVAL);
    socket.set_tcp_keepalive(&probes.with_retries(retries as u32))
}
