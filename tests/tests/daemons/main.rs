//! The protocol of the two daemons, checked on the real programs.

mod component;
mod delivery;
mod directory;
mod docs;
mod events;
mod examples;
mod health;
mod latest;
mod pressure;
mod process;
mod streams;
mod subscriptions;
mod tutorial;
