//! `sss-ctl`, run as a user runs it, against real daemons.

mod access;
mod configuration;
mod events;
mod failures;
mod feed;
mod fold;
mod handlers;
mod init;
mod locations;
mod msg;
mod output;
mod reload;
mod run;
mod secured;
mod send;
mod slurm;
mod status;
mod subscriptions;
mod support;
mod up;
mod wait;
mod watch;
