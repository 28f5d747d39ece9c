//! What an administrator installs and watches.

mod admin;
mod browser;
mod packages;
mod page;
mod prometheus;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
