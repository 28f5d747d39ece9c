//! The SSS service directory, where components register and find each other. It is no part of the promised API.
//!
//! ```
//! use sss_daemon::{CommandLine, Running};
//! use sss_service_directory::ServiceDirectory;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("sss.conf", "<locations/>")?;
//! # std::fs::write("sss.key", "a secret")?;
//! let options = CommandLine::from_arguments(["daemon", "--config=sss.conf", "--state-dir=state", "--listen=challenge://127.0.0.1:0"])?;
//! sss_daemon::run(async { anyhow::Ok(Running::<ServiceDirectory>::start(options).await?.stop().await) })??;
//! # anyhow::Ok(())
//! ```

mod admin;
mod leases;
mod listing;
mod maintenance;
mod marks;
mod options;
mod outbox;
mod record;
mod registration;
mod relay;
mod service;
mod state;
mod table;

pub use service::ServiceDirectory;
