//! The SSS event manager, which stores events and delivers them to subscribers. It is no part of the promised API.
//!
//! An event is encoded once, into one log. A stream is a position in that log, so a subscriber that falls behind
//! costs no copy of its backlog.
//!
//! ```
//! use clap::Parser;
//! use sss_daemon::{Options, Running};
//! use sss_event_manager::EventManager;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("sss.conf", "<locations/>")?;
//! # std::fs::write("sss.key", "a secret")?;
//! let options = Options::parse_from(["daemon", "--config=sss.conf", "--state-dir=state", "--listen=challenge://127.0.0.1:0"]);
//! sss_daemon::run(async { anyhow::Ok(Running::<EventManager>::start(options).await?.stop().await) })??;
//! # anyhow::Ok(())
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
