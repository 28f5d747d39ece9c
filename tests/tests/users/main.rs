//! The `munge` wire with a real munged, and daemons and clients that run as different users.

mod bad_days;
mod messages;
mod names;
mod quotas;
#[cfg(feature = "etcd")]
mod replicas;
mod testbed;
