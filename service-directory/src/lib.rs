//! The SSS service directory, where components register and find each other.
//!
//! ```no_run
//! use clap::Parser;
//! use sss_daemon::{Options, Running};
//! use sss_service_directory::ServiceDirectory;
//!
//! # async fn run() -> anyhow::Result<()> {
//! let directory = Running::<ServiceDirectory>::start(Options::parse()).await?;
//! directory.stop().await;
//! # Ok(()) }
//! ```

mod leases;
mod outbox;
mod relay;
mod service;
mod state;
mod table;

pub use service::ServiceDirectory;
