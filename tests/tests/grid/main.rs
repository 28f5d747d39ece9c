//! Grid communicators, against a real directory and real mail servers.

#[macro_use]
mod support;

mod collective;
mod datagrams;
mod mail;
mod membership;
