//! Building blocks that `saga-message` and `sss-grid` share. This crate is internal, and its API
//! may change in any release.
//!
//! - [`Monitor`] holds state behind a lock, and lets tasks wait for that state to change.
//! - [`datagram`] splits messages into UDP datagrams, and reassembles them.
//! - [`background_runtime`] is a thread that keeps links and leases alive between blocking calls.
//!
//! The three parts are independent, so start with the one that you need.

mod background;
mod monitor;

pub mod datagram;

pub use background::background_runtime;
pub use monitor::Monitor;
