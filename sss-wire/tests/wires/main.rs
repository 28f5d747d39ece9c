//! The wires, the server and the client, on real loopback sockets.

#![allow(clippy::unwrap_used)]

mod challenge;
mod client;
mod every_wire;
mod framings;
mod http;
mod munge;
mod sssrmap;
mod support;
mod tls;
