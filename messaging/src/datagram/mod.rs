//! Messages of any size in UDP datagrams.
//!
//! ```
//! use sss_messaging::datagram::{Reassembly, fragments};
//!
//! let mut reassembly = Reassembly::new(1024);
//! let whole: Vec<_> = fragments(1, b"hello", 2).filter_map(|part| reassembly.add(&part)).collect();
//! assert_eq!(whole, [b"hello"]);
//! ```

mod fragments;
mod seen;

use std::io;
use std::net::{SocketAddr, UdpSocket};

pub use fragments::{Reassembly, fragments, message_number};
pub use seen::Seen;

/// Room for any datagram.
pub const BUFFER_BYTES: usize = 64 << 10;

/// A non-blocking socket with room for a burst.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    prepare(&socket).map(|()| socket)
}

/// Does the same for a socket that was bound in another way.
pub fn prepare(socket: &UdpSocket) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    // The kernel lowers this to its own limit.
    socket2::SockRef::from(socket).set_recv_buffer_size(8 << 20)
}

/// How much of a message goes in each fragment for `peer`, if the caller adds `overhead` bytes of its own.
pub fn fragment_size(peer: SocketAddr, overhead: usize) -> usize {
    // That fits the smallest IPv6 packet, so that no router has to fragment. Loopback has no such limit.
    if peer.ip().is_loopback() {
        32 << 10
    } else {
        1232 - overhead - fragments::HEADER_BYTES
    }
}
