//! Backups of a running daemon.
//!
//! A backup is made from the state in memory, so it is the same whatever the journal is stored in.
//! The daemon takes an [`Image`], which costs it next to nothing. A client then asks for that page
//! by page, and writes a state folder of its own.
//!
//! ```text
//! <get-backup/>                      <backup id="7" page="0">BASE64</backup>
//! <get-backup id="7" page="1"/>      <backup id="7" page="1">BASE64</backup>
//! ```

mod pages;
mod receiving;
mod sending;

pub use self::receiving::take;
pub(crate) use self::sending::{Transfers, is_request};
pub use crate::daemon::Attachments;
pub use crate::journal::image::Image;
