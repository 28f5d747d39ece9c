//! Choosing the host under which a service on this machine is registered.
//!
//! A machine often has several addresses, and its own name may resolve to loopback, so the right
//! host is not obvious. A [`Component`](crate::Component) chooses one by itself. This module is for
//! a server that has its own sockets, or speaks a protocol of its own:
//!
//! 1. An [`Advertiser`] makes the choice, which is an [`Advertised`].
//! 2. A [`LocalService`] pairs the advertiser with your function from a choice to a location.
//! 3. [`Client::hold_local`](crate::Client::hold_local) keeps that location registered, and moves
//!    it when the machine's address changes.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use sss_wire::advertise::{Advertiser, LocalService};
//! use sss_wire::{Client, Holding, Location};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! // This server listens on every interface, so it works under whichever host is chosen.
//! let socket = tokio::net::TcpListener::bind("[::]:0").await?;
//! let port = socket.local_addr()?.port();
//!
//! let client = Client::from_default_config()?;
//! let advertiser = Advertiser::new(client.wires(), "redis");
//! let service = LocalService::new(advertiser, move |choice| {
//!     let location = Location::new("cache", &choice.host, port, "redis")?;
//!     Ok(location.with_ttl(Duration::from_secs(30))?)
//! });
//! let lease = client.hold_local(service, Holding::Shared).await?;
//! println!("registered at {}", lease.location());
//! // Serve on `socket` here.
//! lease.release().await?;
//! # Ok(()) }
//! ```
//!
//! # How the host is chosen
//!
//! The first of these that applies is used:
//!
//! 1. The host given to [`Advertiser::with_host`].
//! 2. `$SSS_HOST`, unless the service listens only on loopback.
//! 3. The host or address that the service listens on, if the advertiser was told of one.
//! 4. This machine's address on the route to the service directory. Every machine of the cluster
//!    reaches the directory, so that route shows which network the cluster uses. On the directory's
//!    own machine, it is the name or address by which the others reach the directory.
//!
//! On the `ssl` wire, a host from [`Advertiser::bound_to`] or from step 4 may be replaced by a name
//! in this machine's certificate, since clients check the certificate against the registered host.

mod advertiser;
mod certificate_names;
mod local_service;
mod route;

pub use advertiser::{Advertised, Advertiser, host_from_environment, public_name};
pub use local_service::LocalService;
