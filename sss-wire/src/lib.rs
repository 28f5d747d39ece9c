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
//! | add a wire, or hold a connection yourself | [`wire`] |

mod backoff;
mod budget;
mod client;
mod component;
mod defaults;
mod error;
mod identity;
mod net;
mod received;
mod throttle;

pub mod blocking;
pub mod server;
pub mod wire;

pub use bytes::Bytes;
pub use client::{Client, Lease, LeaseNotice, LeaseNotices, Publisher, Watch};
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

/// Shared with the other crates of this workspace, and no part of the promised API.
#[doc(hidden)]
pub mod internal {
    pub use sss_conf::{Quota, User};

    pub use crate::backoff::{Backoff, Retry};
    pub use crate::budget::{Budget, Charge};
    pub use crate::client::{
        Holding, LocalService, Term, in_order_of_trial, lacks_extension, will_pass,
    };
    pub use crate::defaults::check_directory_stays;
    pub use crate::identity::Identity;
    pub use crate::net::*;
    pub use crate::server::listen;
    pub use crate::throttle::Throttle;
    pub use crate::wire::certificate::Certificate;
    pub use crate::wire::connection::{is_refused_credential, refusal_in};
    pub use crate::wire::munge::{MUNGE, Munge, message as munge_message, uid_of};
    pub use crate::wire::tls::{Credentials, certified_key, crypto_provider};
    pub use crate::wire::tls_errors::explain as explain_tls;
}
