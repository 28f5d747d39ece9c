//! `sss-ctl`, run as a user runs it, against real daemons.

mod configuration;
mod events;
mod failures;
mod init;
mod locations;
mod msg;
mod output;
mod send;
mod status;
mod subscriptions;
mod support;
mod up;
mod watch;
