//! The background tasks, which run only on the leader. Each changes the state by submitting
//! commands to the journal, as a request does.

mod apply_marks;
mod expiry;
mod relay;

pub(crate) use apply_marks::{apply_marks, keep_marks_applied};
pub(crate) use expiry::expire_leases;
pub(crate) use relay::relay_changes;
