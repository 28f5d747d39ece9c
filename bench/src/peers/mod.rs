//! The systems under comparison. Each does its operations in the cheapest form that its protocol
//! has.

mod consul;
mod etcd;
mod mqtt;
mod nats;
mod redis;
mod sss;

use anyhow::Result;

pub(crate) use self::consul::Consul;
pub(crate) use self::etcd::Etcd;
pub(crate) use self::mqtt::Mosquitto;
pub(crate) use self::nats::{JetStream, Nats};
pub(crate) use self::redis::{REDIS, VALKEY};
pub(crate) use self::sss::Sss;
use crate::connection::Exchange;
use crate::deployment::Deployment;

pub(crate) const SOURCE: &str = "node-state-manager";
pub(crate) const KIND: &str = "node-state-changed";
/// Each event carries this, and no protocol has a `^` elsewhere, so deliveries are counted by that
/// byte.
pub(crate) const STAMP: &str = "2026-12-01T08:00:00^";
pub(crate) const MARK: u8 = b'^';

pub(crate) trait System: Sync {
    fn name(&self) -> &'static str;

    /// Its version, or `None` if it is not installed.
    fn version(&self) -> Option<String>;

    /// With `synced`, a write is on disk before it is acknowledged.
    fn deploy(&self, synced: bool) -> Result<Deployment>;

    /// What is said once to a new deployment.
    fn set_up(&self, _synced: bool) -> Vec<Exchange> {
        Vec::new()
    }

    /// Whether a connection begins with the `challenge` handshake.
    fn challenges(&self) -> bool {
        false
    }

    /// What a client says first. `client` is a number that no other connection has.
    fn greeting(&self, _client: usize) -> Option<Exchange> {
        None
    }

    /// Stores the location of one node, if it has a store.
    fn register(&self, _client: usize, _node: usize) -> Option<Exchange> {
        None
    }

    fn look_up(&self, _client: usize, _node: usize) -> Option<Exchange> {
        None
    }

    /// `None` for a system that is only compared as a directory.
    fn as_broker(&self) -> Option<&dyn Broker> {
        None
    }
}

/// A system that delivers events.
pub(crate) trait Broker {
    /// One event about each of `nodes`, with one wait for all.
    fn publish(&self, client: usize, nodes: &[usize], synced: bool) -> Exchange;

    /// Subscribes to the events about `subjects`, or with `None` to all.
    fn subscribe(&self, client: usize, subjects: Option<&[String]>) -> Subscribing;
}

/// A system that stores events, and can list them again.
pub(crate) trait EventStore: System {
    /// Stores one event that carries `text`.
    fn store(&self, client: usize, text: &str) -> Exchange;

    /// Lists the oldest `count` events with their texts.
    fn read_oldest(&self, client: usize, count: usize) -> Exchange;
}

pub(crate) enum Subscribing {
    /// Events then come on the same connection.
    InPlace(Vec<Exchange>),
    /// The subscriber registers the port that it is given, subscribes, and is connected to.
    CalledBack {
        register: Box<dyn Fn(u16) -> Exchange>,
        subscribe: Exchange,
    },
}

pub(crate) fn node_name(node: usize) -> String {
    format!("node{node:07}")
}
