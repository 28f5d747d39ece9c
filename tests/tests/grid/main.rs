//! Grid communicators, against a real directory and real mail servers.

#[macro_use]
mod support;

mod blocking;
mod bytes;
mod collective;
mod computing;
mod datagrams;
mod handlers;
mod mail;
mod mail_faults;
mod membership;
mod timeouts;
