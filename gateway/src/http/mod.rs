//! HTTP apart from its routes: connections, bodies and replies, each within its limits.

mod body;
mod budget;
mod connections;
mod response;
mod server;

pub(crate) use self::body::Body;
pub(crate) use self::budget::{Budget, Charge};
pub(crate) use self::connections::Connections;
pub(crate) use self::response::{Response, respond, respond_with_stream};
pub(crate) use self::server::{Handler, Peer, Request, Server};
