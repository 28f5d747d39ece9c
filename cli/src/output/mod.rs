//! Everything that `sss-ctl` prints: results on standard output, and notes on standard error.
//!
//! A command implements [`Row`] for what it lists, and calls [`list`], or fills a [`Listing`] if
//! the rows come in pages. Text from other programs is escaped before it reaches a terminal, and a
//! closed pipe becomes the error [`OutputClosed`] and never a panic.

mod escape;
mod fold;
mod format;
mod listing;
pub(crate) mod progress;
mod row;
mod stdio;
mod table;

pub(crate) use escape::{printable, printable_lines};
pub(crate) use fold::{Folding, list_folding};
pub(crate) use format::Format;
pub(crate) use listing::{Listing, list, render};
pub(crate) use row::{Fields, Row, to_json};
pub(crate) use stdio::{OutputClosed, closed, note, print};
