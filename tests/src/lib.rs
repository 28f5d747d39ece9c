//! Support for tests of whole processes: real daemons on loopback, a raw client, and a recording
//! subscriber.
//!
//! ```
//! use sss_tests::{Cluster, DIRECTORY};
//!
//! let cluster = Cluster::start();
//! assert_eq!(cluster.ok(DIRECTORY, "<get-info/>").get("component"), Some(DIRECTORY));
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Run the daemons | [`Cluster`]; [`HeadNodes`] and [`Etcd`] for replicas |
//! | Run other programs | [`Gateway`], [`Munged`], and [`command()`] with [`Process`] |
//! | Send requests and read replies | [`Cluster::ok`], [`Link`], [`request`], [`Element`], [`http()`] |
//! | Receive events | [`Subscriber`] |
//! | Cause faults | [`Proxy`] on a connection, [`Shim`] on a disk or a clock |
//! | Wait | [`eventually`], [`eventually_equal`], [`within`] |
//! | Check a long run | [`history`] under faults, [`soak`] without them |

mod cluster;
mod commands;
mod etcd;
mod gateway;
mod head_nodes;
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

pub use cluster::{Cluster, ClusterBuilder, WIRES};
pub use commands::{Fields, add_events, numbers, request, request_with, with_defaults};
pub use etcd::Etcd;
pub use gateway::{Gateway, HttpReply};
pub use head_nodes::HeadNodes;
pub use http::{http, http_as};
pub use link::{Link, SECRET};
pub use munged::Munged;
pub use network::{in_own_mounts_and_network, in_own_network, is_in_own_network};
pub use program::{Build, Process, command, memory_kib, output, program};
pub use proxy::{Proxy, ProxyFault};
pub use restore::{check_backup_under_load, check_restore, copy_folder};
pub use rustix::process::Signal;
pub use shim::Shim;
pub use sss_wire::{EVENT_MANAGER as EVENTS, SERVICE_DIRECTORY as DIRECTORY};
pub use subscriber::{Answer, Subscriber};
pub use wait::{DEADLINE, eventually, eventually_equal, next_data, until, within};
pub use xml::{Element, tag};

/// The names of both daemons, in the order in which they are started.
pub const DAEMONS: [&str; 2] = [DIRECTORY, EVENTS];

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
