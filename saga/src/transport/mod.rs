//! The sockets under the links.
//!
//! [`connection`] secures a TCP connection and exchanges the handshake on it. `opening` then starts
//! one task for each link, from [`tcp`] or [`udp`], which moves frames between the socket and the
//! node until the link ends.

pub(crate) mod connection;
pub(crate) mod tcp;
pub(crate) mod udp;
pub(crate) mod udp_packet;
pub(crate) mod udp_socket;

pub(crate) use connection::wire_for;
pub(crate) use udp::MAX_MESSAGE_BYTES as MAX_UDP_MESSAGE_BYTES;
