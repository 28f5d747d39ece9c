//! XML as SSS peers write it: any common encoding in, UTF-8 with double quotes out.
//!
//! [`decode`] turns bytes into text, and a [`Reader`] walks that text without copying it. quick-xml
//! finds the tags, and this module adds the well-formedness rules that quick-xml leaves to its
//! caller. For output there is only escaping, since callers append their own tags to a `String`.

mod attributes;
mod byte_set;
mod chars;
mod encoding;
mod error;
mod fast_path;
mod reader;
mod writer;

pub use attributes::Attributes;
pub use chars::{find_illegal, is_legal, legible};
pub use encoding::{declared_encoding, decode, decode_as};
pub use error::SyntaxError;
pub use reader::{Element, Node, Reader, root_name};
pub use writer::{escape_into, needs_escaping, unescape, write_attribute};
