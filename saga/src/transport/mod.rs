//! Sockets under links: securing a connection, and moving a link's frames over it.

pub(crate) mod pipe;
pub(crate) mod stream;
pub(crate) mod udp;
pub(crate) mod udp_socket;

pub(crate) use pipe::wire_for;
pub(crate) use udp::MAX_MESSAGE_BYTES as MAX_UDP_MESSAGE_BYTES;
