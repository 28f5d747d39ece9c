//! The SSS service directory, where components register and find each other. It is no part of the promised API.
//!
//! ```
//! use clap::Parser;
//! use sss_daemon::{Options, Running};
//! use sss_service_directory::ServiceDirectory;
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! # std::fs::write("sss.conf", "<locations/>")?;
//! # std::fs::write("sss.key", "a secret")?;
//! let options = Options::parse_from(["daemon", "--config=sss.conf", "--state-dir=state", "--listen=challenge://127.0.0.1:0"]);
//! sss_daemon::run(async { anyhow::Ok(Running::<ServiceDirectory>::start(options).await?.stop().await) })??;
//! # anyhow::Ok(())
//! ```

mod leases;
mod outbox;
mod relay;
mod service;
mod state;
mod table;

pub use service::ServiceDirectory;
