//! The SSS event manager, which stores events and delivers them to subscribers. It is no part of
//! the promised API.
//!
//! It has three parts, and each reads only the one before:
//!
//! 1. `stored` is what the journal keeps. It has no clock and does no I/O.
//! 2. `planner` decides who is owed what, and where and when to send it. Time is an argument.
//! 3. `senders` have the sockets and the timers.
//!
//! `core` joins the first two, and is what the simulation tests. `state` puts that behind the
//! journal's lock, where `requests`, `tasks` and `senders` meet. `history` has the files to which
//! events go when they leave the cache.
//!
//! ```
//! use sss_daemon::{CommandLine, Running};
//! use sss_event_manager::EventManager;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("sss.conf", "<locations/>")?;
//! # std::fs::write("sss.key", "a secret")?;
//! let options = CommandLine::from_arguments([
//!     "daemon",
//!     "--config=sss.conf",
//!     "--state-dir=state",
//!     "--listen=challenge://127.0.0.1:0",
//! ])?;
//! sss_daemon::run(async {
//!     let running = Running::<EventManager>::start(options).await?;
//!     anyhow::Ok(running.stop().await)
//! })??;
//! # anyhow::Ok(())
//! ```

mod admin;
mod core;
mod history;
mod locator;
mod options;
mod planner;
mod readings;
mod requests;
mod senders;
mod service;
#[cfg(test)]
mod simulation;
mod state;
mod stored;
mod tasks;
mod watchers;

pub use service::EventManager;
