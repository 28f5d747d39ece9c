//! The promises and limits, under crashes, failing disks and bad input.

mod bad_input;
mod checker;
mod disk;
mod field_reports;
mod recovery;
mod store;
