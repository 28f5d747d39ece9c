//! The structure that all messages share: a root with options, which holds items with fields.
//!
//! This module sits between [`xml`](crate::xml) and the typed items, and is generic over
//! [`Field`](crate::Field). To read, `request` and `reply` open a `Message`, which yields a `Row`
//! of text values for each item. To write, a [`Shape`] says which fields of an item to put out. A
//! field may be an attribute or a child element in either direction.

mod reader;
mod row;
mod shape;
mod values;

pub(crate) use reader::Message;
pub(crate) use row::{Row, UnknownNames};
pub(crate) use shape::write_element;
pub use shape::{Shape, write_list};
pub(crate) use values::{parse_flag, parse_number};
