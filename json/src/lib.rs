//! JSON as `sss-ctl` and the gateway read and write it. This crate is not part of the promised API.
//!
//! - `read` accepts what real senders produce, such as invalid UTF-8 and numbers in place of
//!   strings. Start with [`Object`].
//! - `write` turns the text fields of an item into one line that is safe to show on a terminal.
//!   Start with [`to_json`].

mod read;
mod write;

pub use read::{EventFields, Object, legible_json, quoted, text_of};
pub use write::{event_to_json, replace_hazards, to_json};
