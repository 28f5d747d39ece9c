//! What `saga-message` and `sss-grid` share. It is no part of the promised API.

mod background;
mod monitor;

pub mod datagram;

pub use background::background_runtime;
pub use monitor::Monitor;
