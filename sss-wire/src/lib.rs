//! The crate that an SSS component links: a [`Component`], a [`Client`], and the wires under them.
//!
//! SSS connects the programs that run a compute cluster, which it calls *components*. Two daemons
//! serve them. The *service directory* stores each component's [`Location`]: its host, its port and
//! its *wire*, the protocol that it speaks. The *event manager* stores each [`Event`] that is
//! published, and delivers it to subscribers. The file `sss.conf` says where the directory is.
//!
//! | To | Use |
//! |---|---|
//! | register, answer requests, publish and subscribe | [`Component`] |
//! | find and call components, publish, and read or watch events | [`Client`] |
//! | do that without async | [`blocking::Client`] |
//! | serve without registering, or on several wires | [`server`] |
//! | register a server that has sockets of its own | [`advertise`] |
//! | add a wire, or hold a connection yourself | [`wire`] |
//!
//! # A component
//!
//! With the daemons running, this registers, answers requests, publishes and subscribes:
//!
//! ```no_run
//! use sss_wire::{Component, EventFilter, Received, Request, Since};
//!
//! # async fn run() -> Result<(), sss_wire::Error> {
//! let component = Component::builder("queue-manager")
//!     .serve(|_request: Request| async { "<queue length=\"0\"/>" })
//!     .start()
//!     .await?;
//! component.publish("started", "head1").await?;
//!
//! let endings = EventFilter::all().component("process-manager").msg("process-ended");
//! let mut events = component.subscribe("jobs", &[endings], Since::Now).await?;
//! while let Some(received) = events.next().await {
//!     match received {
//!         Received::Event(event) => println!("process group {} has ended", event.data()),
//!         Received::Gap(gap) => println!("checking every process group, since {gap}"),
//!     }
//! }
//! component.shutdown().await
//! # }
//! ```
//!
//! # A call by name
//!
//! Any program can call a component by its name. The client usually asks the directory for the
//! location. Here the location is in the configuration, so the example needs no daemon:
//!
//! ```
//! use sss_wire::server::{Listener, Server};
//! use sss_wire::{Client, Config, Request};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let port = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
//! let text = format!(
//!     "<locations>
//!        <location component='clock' host='127.0.0.1' port='{port}' protocol='http'/>
//!      </locations>"
//! );
//! let client = Client::new(Config::parse(text.as_bytes(), "sss.conf")?);
//!
//! let address = ([127, 0, 0, 1], port).into();
//! let listener = Listener::bind(client.wires(), "http", address, &["clock"])?;
//! let _server = Server::start([listener], |_: Request| async { "<noon/>" });
//!
//! assert_eq!(client.call("clock", "<get-time/>").await?, "<noon/>");
//! # Ok(()) }
//! ```
//!
//! # Reading the source
//!
//! Each layer uses only those listed before it, and all of them use `error.rs`.
//!
//! | Module | Job | Start at |
//! |---|---|---|
//! | `wire/` | Handshakes, framings and single connections | `mod.rs` |
//! | `access.rs` | Applying the access rules to a client | |
//! | `server/` | Accepting connections, and passing requests to a handler | `connection_task.rs` |
//! | `advertise/` | Choosing the host to register | `advertiser.rs` |
//! | `client/` | Look-up, failover and retries; leases; publishing; watching | `exchange.rs` |
//! | `component/` | A server, a client and a lease together, with subscriptions | `builder.rs` |
//! | `blocking.rs` | The client without async | |
//!
//! An event leaves a program through `client/outbox.rs`. Its way into a subscriber is described in
//! `component/mod.rs`. The messages themselves are defined in `sss-schemas`, the configuration in
//! `sss-conf`, and names, sockets and certificates in `sss-net`.

mod access;
mod client;
mod component;
mod error;
mod received;

pub mod advertise;
pub mod blocking;
pub mod server;
pub mod wire;

pub use bytes::Bytes;
pub use client::{Client, Holding, Lease, LeaseNotice, LeaseNotices, Publisher, Watch};
pub use component::{Component, ComponentBuilder, Events};
pub use error::{Attempt, Error};
pub use received::{Gap, Received};
pub use server::{Reply, Request};
pub use sss_conf::{Act, Config, ConfigError, Secret, TlsFiles};
pub use sss_schemas::reply::Page;
pub use sss_schemas::request::Paging;
pub use sss_schemas::xml::legible;
pub use sss_schemas::{
    Cursor, EVENT_MANAGER, Event, EventFilter, EventMatcher, Filter, Info, Location, LocationField,
    LocationFilter, LocationMatcher, Maintenance, Matcher, Refusal, RefusalKind, SERVICE_DIRECTORY,
    Since, Subscription, SubscriptionFilter, SubscriptionStatus, Syntax, check_single_host,
};

/// Items that only this project's own crates use. They are not part of the promised API.
#[doc(hidden)]
pub mod internal {
    pub use crate::client::lacks_extension;
    pub use crate::wire::munge::{Munge, message as munge_message};
}
