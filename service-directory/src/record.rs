//! What the directory stores. Add variants only at the end, and change none.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::{Location, Maintenance};

use crate::marks::Edit;
use crate::outbox::{Label, Outbox};
use crate::table::Owner;

pub(crate) type Locations = Vec<Arc<Location>>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Add {
        at: Micros,
        locations: Locations,
    },
    Remove {
        at: Micros,
        locations: Locations,
    },
    Expire {
        at: Micros,
        locations: Locations,
    },
    Seal {
        label: Label,
        count: usize,
    },
    /// This and those below are from format 2 on.
    AddExclusive {
        at: Micros,
        locations: Locations,
    },
    AddOwned {
        at: Micros,
        location: Arc<Location>,
        owner: Owner,
    },
    RemoveOwned {
        at: Micros,
        locations: Locations,
        owner: Owner,
    },
    EditMarks(Edit),
    /// The marks apply to these anew.
    Review {
        at: Micros,
        locations: Locations,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) locations: Locations,
    pub(crate) outbox: Outbox,
}

/// What format 2 adds to a snapshot.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SnapshotExtension {
    /// The indexes in `locations` of those that are held exclusively.
    pub(crate) exclusive: Vec<usize>,
    /// The index and the owner of those that have one, and whether somebody else has deleted them.
    pub(crate) owned: Vec<(usize, Owner, bool)>,
    pub(crate) marks: Vec<Maintenance>,
    /// The index and the reason of those in maintenance. A review may not have reached them all.
    pub(crate) marked: Vec<(usize, String)>,
}
