//! Support for tests of whole processes: real daemons on loopback, a raw client, and a recording subscriber.
//!
//! ```
//! use sss_tests::{Cluster, DIRECTORY};
//!
//! let cluster = Cluster::start();
//! assert_eq!(cluster.ok(DIRECTORY, "<get-info/>").get("component"), Some(DIRECTORY));
//! ```

mod cluster;
mod commands;
mod configuration;
mod etcd;
mod gateway;
mod heads;
mod http;
mod link;
mod munged;
mod network;
mod program;
mod proxy;
mod restore;
mod shim;
mod subscriber;
mod wait;
mod xml;

pub mod history;
pub mod soak;

use std::sync::LazyLock;

pub use cluster::{Cluster, ClusterBuilder, SECRET, WIRES};
pub use commands::{Fields, add_events, numbers, over, request, request_with};
pub use etcd::Etcd;
pub use gateway::{Gateway, HttpReply};
pub use heads::Heads;
pub use http::{http, http_as};
pub use link::Link;
pub use munged::Munged;
pub use network::{in_own_mounts_and_network, in_own_network, is_in_own_network};
pub use program::{Build, Process, command, output, program};
pub use proxy::{Mishap, Proxy};
pub use restore::{check_backup_under_load, check_restore, copy_folder};
pub use rustix::process::Signal;
pub use shim::Shim;
pub use sss_wire::{EVENT_MANAGER as EVENTS, SERVICE_DIRECTORY as DIRECTORY};
pub use subscriber::{Answer, Subscriber};
pub use wait::{DEADLINE, eventually, eventually_equal, next_data, within};
pub use xml::{Element, tag};

/// Runs the servers that tests put beside the daemons.
static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap()
});

/// Compiles the Rust in the guides.
#[cfg(doctest)]
#[doc = concat!(include_str!("../../README.md"), include_str!("../../docs/components.md"), include_str!("../../docs/saga.md"), include_str!("../../docs/grid.md"), include_str!("../../docs/users.md"))]
struct Guides;
