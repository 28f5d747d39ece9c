//! The `sss-ctl` program.

fn main() {}
