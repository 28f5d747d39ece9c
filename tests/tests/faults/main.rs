//! The promises and limits, under crashes, failing disks and bad input.

mod bad_input;
mod checker;
mod disk;
mod field_reports;
mod history;
mod recovery;
mod restore;
mod store;
mod version_2;
