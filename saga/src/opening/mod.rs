//! How an endpoint opens and gets its links: by listening and admitting peers, or by connecting.

mod accept_tcp;
mod accept_udp;
mod admission;
mod dial;
mod listen;
mod name;

pub(crate) use dial::connect;
pub(crate) use listen::listen;
