//! The running directory, and how it answers requests.
//!
//! `sss-daemon` calls into `daemon.rs`. For each request it calls `decode` (`action.rs`), then
//! `authorize` (with `credentials.rs`), and then `execute`, which hands a change to `add.rs`,
//! `delete.rs` or `maintenance.rs`. A follower forwards changes, so only the leader makes them.

mod action;
mod add;
mod credentials;
mod daemon;
mod delete;
mod maintenance;

use sss_daemon::Context;
use sss_daemon::journal::{Format, Journal};
use sss_wire::Refusal;

use crate::listing::LocationSource;
use crate::state::State;

/// The service directory.
#[derive(Debug)]
pub struct ServiceDirectory {
    pub(crate) context: Context,
    pub(crate) journal: Journal<State>,
    /// What look-ups search: the static locations and the registered ones.
    pub(crate) all_locations: LocationSource,
    /// Held during a change to the marks, which is worked out on another thread, outside the
    /// journal.
    editing_marks: tokio::sync::Mutex<()>,
}

impl ServiceDirectory {
    /// Refuses an extension while the journal is still in format 1, since a replica of the first
    /// release could not follow it.
    ///
    /// Clients recognize this refusal by the quoted name of the extension, and fall back.
    fn require_format_2(&self, extension: &str) -> Result<(), Refusal> {
        if self.journal.format() == Format::FIRST {
            return Err(Refusal::invalid(format!(
                "the directory cannot store \"{extension}\" until all its replicas are upgraded"
            )));
        }
        Ok(())
    }
}
