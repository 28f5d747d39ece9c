//! What the SSS daemons share: options, journal, signals and admin port. It is no part of the promised API.
//!
//! A daemon implements [`Daemon`], and its binary is one call to [`main`].
//!
//! ```
//! use clap::Parser;
//!
//! let options = sss_daemon::Options::parse_from(["daemon", "--durability", "memory", "--cache-bytes", "1GiB"]);
//! assert_eq!(options.cache_bytes, 1 << 30);
//! ```

mod admin;
mod announce;
mod context;
mod daemon;
mod listen;
mod metrics;
mod options;
mod process;
mod reload;
mod replica;
mod running;
mod terms;

pub mod journal;
pub mod search;

pub use context::{Context, Micros};
pub use daemon::{Daemon, Listed};
pub use metrics::{Reading, Verb};
pub use options::{Access, Address, Direction, Durability, Listen, Options, default_state_root};
pub use process::{
    Signals, command, descriptor_limit, init_logging, main, raise_descriptor_limit, run,
};
pub use running::Running;
