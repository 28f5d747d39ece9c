//! How an endpoint opens and gets its links.
//!
//! A server starts in [`listen()`], which binds a socket and has `name` register an `sss://` name.
//! `accept_tcp` or `accept_udp` then receives each client's hello, and `admission` decides on it. A
//! client starts in [`connect`].

mod accept_tcp;
mod accept_udp;
mod admission;
mod dial;
mod listen;
mod name;

pub(crate) use dial::connect;
pub(crate) use listen::listen;
