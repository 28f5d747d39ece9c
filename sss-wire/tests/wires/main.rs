//! Tests of the wires, the server and the client, on real loopback sockets.
//!
//! `every_wire` is the suite that each wire must pass, and says how to add one. `framings` tests
//! the framings without I/O. The other modules cover what is special to one wire, or the client.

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
