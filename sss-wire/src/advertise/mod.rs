//! Choosing the host under which a service on this machine is registered.
//!
//! A [`Component`](crate::Component) does this by itself. A server with sockets of its own gives a
//! [`LocalService`] to [`Client::hold_local`](crate::Client::hold_local), which keeps it registered
//! and moves it when the machine's address changes.

mod advertiser;
mod certified;
mod local_service;
mod route;

pub use advertiser::{Advertised, Advertiser, host_from_environment, public_name};
pub use local_service::LocalService;
