//! JSON over HTTP, and DNS, in front of the daemons. This crate is no part of the promised API.
//!
//! The gateway stores nothing, and is a client like any other: it reaches the daemons only through
//! the public API of `sss-wire`.
//!
//! | Module | Job |
//! |---|---|
//! | `http` | Connections, their limits, and reading and writing bodies |
//! | `api` | The routes under `/v1/` |
//! | `input` | From each sender's JSON to events and locations. No I/O. |
//! | `live` | One watch on the event manager, shared by all who wait for events |
//! | `tokens` | Who may change what |
//! | `dns` | The zone, and its servers on UDP and TCP |
//! | `running`, `admin`, `registration` | Starting and stopping, health, and its entry in the directory |
//! | `limits` | Every limit that a client can run into |
//!
//! One thread serves HTTP, so long parsing runs on others. DNS has a thread of its own.

mod admin;
mod api;
mod certificate;
mod context;
mod dns;
mod http;
mod input;
mod limits;
mod live;
mod metrics;
mod options;
mod problem;
mod registration;
mod running;
mod tokens;
mod watched;

use std::process::ExitCode;

use clap::Parser;

pub use options::Options;
pub use running::Gateway;
pub use tokens::{Grant, default_tokens_path, issue_token};

/// The name of the program, and the component under which each gateway registers.
pub const GATEWAY: &str = "sss-gateway";

/// The whole of the program's `main`.
pub fn main() -> ExitCode {
    let options = Options::parse();
    sss_daemon::run_server(GATEWAY, async {
        match options.reload {
            Some(process) => sss_daemon::ask_to_reload(GATEWAY, process).await,
            None => sss_daemon::supervise(GATEWAY, Gateway::start(options)).await,
        }
    })
}
