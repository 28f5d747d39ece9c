//! `Client` against scripted components.

mod blocking;
mod failover;
mod finding;
mod mock;
mod reuse;
