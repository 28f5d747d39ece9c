//! The work that no request waits for. Each task does what the core asks of it, in short slices.

mod archiving;
mod origin;
mod saving;
mod slices;
mod tracking;

pub(crate) use self::archiving::Archivist;
pub(crate) use self::origin::{check_origin, renew_origin};
pub(crate) use self::saving::{keep_saving, save_everything};
pub(crate) use self::slices::{catch_up, scan, wake_watchers};
pub(crate) use self::tracking::{recall_removals, track_subscribers};
