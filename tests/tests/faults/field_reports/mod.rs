//! Faults that operators have reported against similar systems. Each test's comment names the
//! report.
//!
//! The others are in `../disk.rs` (a full disk: nats-server 7654 and 5382; acknowledged writes lost
//! in a power cut: Jepsen on NATS 2.12.1) and `../store.rs` (a torn tail: etcd 11488).

mod connections;
mod directory;
mod events;
