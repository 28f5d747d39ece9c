//! The crate that an SSS component links: a [`Component`], a [`Client`], and the wires under them.
//!
//! Any program can call a component by name. Here the name is in `sss.conf`, and usually it is in the directory:
//!
//! ```
//! use sss_wire::server::{Listener, Server};
//! use sss_wire::{Client, Config, Request};
//!
//! # #[tokio::main] async fn main() -> Result<(), sss_wire::Error> {
//! # let port = std::net::TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).unwrap().port();
//! let text = format!("<locations><location component='clock' host='127.0.0.1' port='{port}' protocol='http'/></locations>");
//! let client = Client::new(Config::parse(text.as_bytes(), "sss.conf")?);
//! let listener = Listener::bind(client.wires(), "http", ([127, 0, 0, 1], port).into(), &["clock"])?;
//! let _server = Server::start([listener], |_: Request| async { "<noon/>" });
//! assert_eq!(client.call("clock", "<get-time/>").await?, "<noon/>");
//! # Ok(()) }
//! ```
//!
//! With the daemons running, a [`Component`] registers, answers, publishes and subscribes:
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
//! | To | Use |
//! |---|---|
//! | register, answer requests, publish and subscribe | [`Component`] |
//! | find and call components, publish, and read or watch events | [`Client`], [`blocking::Client`] |
//! | serve without registering, or on several wires | [`server`] |
//! | register a server that has sockets of its own | [`advertise`] |
//! | add a wire, or hold a connection yourself | [`wire`] |

mod client;
mod component;
mod defaults;
mod error;
mod identity;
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

/// What only the daemons need. It is no part of the promised API.
#[doc(hidden)]
pub mod internal {
    pub use sss_conf::{Quota, User};

    pub use crate::client::lacks_extension;
    pub use crate::defaults::check_directory_stays;
    pub use crate::wire::munge::{Munge, message as munge_message};
}
