//! Support for tests of whole processes: real daemons on loopback, a raw client, and a recording subscriber.
//!
//! ```
//! use sss_tests::{Cluster, DIRECTORY};
//!
//! let cluster = Cluster::start();
//! assert_eq!(cluster.ok(DIRECTORY, "<get-info/>").get("component"), Some(DIRECTORY));
//! ```

mod cluster;
mod link;
mod program;
mod subscriber;
mod wait;
mod xml;

pub use cluster::{Cluster, ClusterBuilder, SECRET, WIRES};
pub use link::Link;
pub use program::{Process, command, program};
pub use rustix::process::Signal;
pub use sss_wire::{EVENT_MANAGER as EVENTS, SERVICE_DIRECTORY as DIRECTORY};
pub use subscriber::{Answer, Subscriber};
pub use wait::{DEADLINE, eventually, eventually_equal, within};
pub use xml::{Element, tag};
