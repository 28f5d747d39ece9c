//! Messages of any size in UDP datagrams: socket setup, fragmentation and duplicate detection.
//!
//! ```
//! use sss_messaging::datagram::{Reassembly, fragments};
//!
//! let mut reassembly = Reassembly::new(1024);
//! let parts = fragments(1, b"hello", 2);
//! let whole: Vec<_> = parts.filter_map(|part| reassembly.add(&part)).collect();
//! assert_eq!(whole, [b"hello"]);
//! ```

mod fragments;
mod seen;

use std::io;
use std::net::{SocketAddr, UdpSocket};

pub use fragments::{Reassembly, fragments, message_number};
pub use seen::Seen;

/// The size of a receive buffer that fits any datagram.
pub const BUFFER_BYTES: usize = 64 << 10;
/// The UDP payload that fits the smallest IPv6 MTU, so that no router has to fragment it.
const MAX_DATAGRAM_BYTES: usize = 1232;
/// Loopback has no router, so its fragments can be much larger.
const LOOPBACK_FRAGMENT_BYTES: usize = 32 << 10;

/// Binds a UDP socket, and calls [`prepare`] on it.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    prepare(&socket)?;
    Ok(socket)
}

/// Makes `socket` non-blocking, and gives it a receive buffer that can absorb a burst.
pub fn prepare(socket: &UdpSocket) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    // The kernel lowers this to its own limit.
    socket2::SockRef::from(socket).set_recv_buffer_size(8 << 20)
}

/// How many bytes of a message go in each fragment for `peer`, if the caller adds a header of
/// `overhead` bytes to every datagram.
pub fn fragment_size(peer: SocketAddr, overhead: usize) -> usize {
    if peer.ip().is_loopback() {
        LOOPBACK_FRAGMENT_BYTES
    } else {
        MAX_DATAGRAM_BYTES - overhead - fragments::HEADER_BYTES
    }
}
