//! The SSS service directory, where components register and find each other. This crate is not part
//! of the promised API.
//!
//! `sss-daemon` runs the server and the journal, and calls [`ServiceDirectory`] for each request. A
//! change goes this way:
//!
//! ```text
//! service/ → Command → state/plan.rs → Record → journal → state/apply.rs → outbox → tasks/relay.rs
//! ```
//!
//! A look-up, and the renewal of a lease, touch only memory.
//!
//! | Module | Job |
//! |---|---|
//! | `service/` | Decodes, authorizes and answers requests. Start with `service/daemon.rs`. |
//! | `admin` | The status page and Prometheus's service discovery, on the admin port. |
//! | `tasks/` | The leader's background work: expiring leases, applying maintenance marks, and publishing events. |
//! | `listing` | Gives searches and the status page a copy of the locations. |
//! | `state/` | All that the directory knows, and how commands change it. |
//! | `record` | What the journal stores, and the rules for changing that. |
//! | `table`, `leases`, `marks`, `outbox` | The parts of the state. |
//!
//! The messages and the fields of a location are defined in `sss-schemas`. To add a field, follow
//! the steps at the top of `schemas/src/location/mod.rs`.
//!
//! This runs a directory inside a program:
//!
//! ```
//! use sss_daemon::{CommandLine, Running};
//! use sss_service_directory::ServiceDirectory;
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
//!     let directory = Running::<ServiceDirectory>::start(options).await?;
//!     anyhow::Ok(directory.stop().await)
//! })??;
//! # anyhow::Ok(())
//! ```

mod admin;
mod leases;
mod listing;
mod marks;
mod options;
mod outbox;
mod record;
mod service;
mod state;
mod table;
mod tasks;

pub use service::ServiceDirectory;
