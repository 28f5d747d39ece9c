//! SAGA message endpoints on every back end, with real daemons for `sss://`.
//!
//! A test whose name has `must` checks that requirement of RC5.

#[macro_use]
mod support;

mod bundles;
mod connecting;
mod drafts;
mod event_manager;
mod examples;
mod faults;
mod levels;
mod losses;
mod messages;
mod metrics;
mod names;
mod relays;
mod security;
mod stalls;
mod topologies;
