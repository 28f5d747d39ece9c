//! What the SSS daemons share. It is no part of the promised API.
//!
//! A daemon implements [`Daemon`], and its binary is one call to [`main`]. This crate then gives it
//! a command line, listeners, a [`journal`], replicas, an [`admin`] port and signal handling. It
//! depends on neither daemon. The gateway has no journal, and takes only what makes a server process:
//! [`supervise`], the [`log`], listening sockets and metrics.
//!
//! One thread serves all connections, so nothing may keep it for long. Long work either runs on
//! another thread ([`search`], [`Context::off_thread`]) or in slices that take turns ([`Pacer`]).
//!
//! | To learn about | Read |
//! |---|---|
//! | What a daemon provides, and what it gets | `daemon`, `context` |
//! | The way of a request | `service`, then [`journal`] |
//! | Starting and stopping | `process`, `running`, `listen`, `advertise`, `supervisor` |
//! | Replicas | `instances`, `replica`, `forward`, `journal::etcd` |
//! | Settings, and reloading them | `options`, `reload`, `certificates`, `daemon_user` |
//! | Limits | `descriptors`, `quota`, `pacer`, [`search`] |
//! | Operating | [`admin`], `metrics`, [`log`], [`backup`] |

mod advertise;
mod certificates;
mod context;
mod daemon;
mod daemon_user;
mod descriptors;
mod forward;
mod instances;
mod listen;
mod metrics;
mod options;
mod pacer;
mod panics;
mod process;
mod quota;
mod reload;
mod replica;
mod running;
mod service;
mod state_folder;
mod supervisor;
mod time;

pub mod admin;
pub mod backup;
pub mod journal;
pub mod log;
pub mod search;
pub mod table;

pub use certificates::ServerCertificate;
pub use context::Context;
pub use daemon::{AnsweredBy, CommandLine, Daemon, Decoded, command};
pub use descriptors::{descriptor_limit, raise_descriptor_limit};
pub use listen::{addresses_for, bind_tcp};
pub use metrics::{Reading, Verb, metrics_text};
pub use options::{Access, Address, Direction, Durability, Listen, Options, parse_age, parse_size};
pub use pacer::Pacer;
pub use panics::{ExitOnPanic, exit_on_panic};
pub use process::{Signals, Supervised, main, run, run_server, supervise};
pub use quota::Account;
pub use running::Running;
pub use state_folder::default_state_root;
pub use supervisor::ask_to_reload;
pub use time::Micros;
