//! JSON as `sss-ctl` and the gateway read and write it. It is no part of the promised API.
//!
//! Reading takes what real senders produce, and writing gives text that is safe on a terminal.

mod read;
mod write;

pub use read::{EventFields, Object, legible_json, quoted, text_of};
pub use write::{event_to_json, replace_hazards, to_json};
