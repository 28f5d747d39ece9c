//! The SSS event manager, which stores events and delivers them to subscribers.
//!
//! An event is encoded once, into one log. A stream is a position in that log, so a subscriber that falls behind
//! costs no copy of its backlog.
//!
//! ```no_run
//! use clap::Parser;
//! use sss_daemon::{Options, Running};
//! use sss_event_manager::EventManager;
//!
//! # async fn run() -> anyhow::Result<()> {
//! let events = Running::<EventManager>::start(Options::parse()).await?;
//! events.stop().await;
//! # Ok(()) }
//! ```

mod courier;
mod locator;
mod log;
mod payload;
mod places;
mod producers;
mod query;
mod record;
mod registry;
mod service;
mod state;
mod watchers;

pub use service::EventManager;

/// An event's number in the total order. The first is 1.
type Seq = u64;
/// The name of a subscriber or a stream.
type Name = std::sync::Arc<str>;
