//! What request handlers and background tasks submit to the journal, and what they get back.

use std::sync::Arc;

use sss_daemon::journal::Format;
use sss_daemon::{Account, Micros};
use sss_schemas::Location;

use crate::marks::MarksEdit;
use crate::outbox::BatchId;
use crate::record::Locations;
use crate::table::Owner;

/// A requested change. Planning refuses it, or turns it into the [`Record`](crate::record::Record)
/// of the same name. Commands are not stored.
///
/// An `account` is the sender, if that is a user with a quota.
pub(crate) enum Command {
    Add {
        locations: Locations,
        account: Option<Account>,
        at: Micros,
    },
    /// This is refused if a component of `locations` has other locations, unless `locations` are
    /// already held exclusively. In a journal of the first `format`, it is stored as a plain `Add`.
    AddExclusive {
        locations: Locations,
        format: Format,
        account: Option<Account>,
        at: Micros,
    },
    Remove {
        locations: Locations,
        at: Micros,
    },
    /// This is refused if the component has another location, unless that has the same owner.
    AddOwned {
        location: Arc<Location>,
        owner: Owner,
        is_standby: bool,
        account: Option<Account>,
        at: Micros,
    },
    RemoveOwned {
        locations: Locations,
        owner: Owner,
        at: Micros,
    },
    EditMarks(MarksEdit),
    ApplyMarks {
        locations: Locations,
        at: Micros,
    },
    /// Removes a batch of the locations whose leases have run out.
    Expire {
        at: Micros,
    },
    /// Says that the sealed batch, if any, has been published, and seals the next one with this id.
    Seal(BatchId),
}

/// What applying a command's record did.
#[derive(Default)]
pub(crate) struct Outcome {
    /// How many locations were not registered before.
    pub(crate) new: usize,
    /// For each location of a removal, whether it was still there and unchanged.
    pub(crate) removed: Vec<bool>,
}
