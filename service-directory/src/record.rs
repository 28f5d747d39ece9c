//! What the directory stores in its journal.
//!
//! These types are serialized with postcard, which writes fields and variants by position and not
//! by name. So are the types inside them: those of `outbox.rs`, [`MarksEdit`] and [`Maintenance`].
//! State that a release has stored must open in every later release, and during an upgrade,
//! replicas of two releases share one journal. So:
//!
//! - Never change or reorder a field or a variant that has been released. Add variants at the end.
//! - A new variant, or more data in a snapshot, needs a format that no release has shipped yet.
//!   The comment on `Format::CURRENT`, in `sss-daemon/src/journal/entry.rs`, says how to tell.
//! - Store nothing new until the journal has the new format, which it gets once every replica knows
//!   it. `ServiceDirectory::require_format_2` does this for the additions of format 2, and a later
//!   format needs a check of its own.
//!
//! A new field of a [`Location`] changes no type here, since a location is stored as a map from
//! names to text. But an older replica drops a field that it does not know. To rule that out, treat
//! the field as something new under the last two rules.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::{Location, Maintenance};

use crate::marks::MarksEdit;
use crate::outbox::{BatchId, Outbox};
use crate::table::Owner;

pub(crate) type Locations = Vec<Arc<Location>>;

/// One change to the state. `at` is the time that the change's events carry.
#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    /// Registers or replaces locations.
    Add { at: Micros, locations: Locations },
    /// Removes those of the locations that have not changed since they were matched.
    Remove { at: Micros, locations: Locations },
    /// Removes locations whose leases have run out.
    Expire { at: Micros, locations: Locations },
    /// Forgets the outbox's published batch, and makes the next `count` changes the batch `id`.
    Seal { id: BatchId, count: usize },
    /// Like `Add`, for locations that are held exclusively. This variant and all later ones are new
    /// in format 2.
    AddExclusive { at: Micros, locations: Locations },
    /// Registers a location, and reserves its component's name for `owner`.
    AddOwned {
        at: Micros,
        location: Arc<Location>,
        owner: Owner,
    },
    /// Removes locations of `owner`, and frees their names.
    RemoveOwned {
        at: Micros,
        locations: Locations,
        owner: Owner,
    },
    /// Changes the maintenance marks, but no location. `ApplyMarks` records follow.
    EditMarks(MarksEdit),
    /// Updates these locations to agree with the current marks.
    ApplyMarks { at: Micros, locations: Locations },
}

impl Record {
    /// Whether this is a change to an empty list of locations, which need not be stored.
    pub(crate) fn is_empty(&self) -> bool {
        match self {
            Self::Add { locations, .. }
            | Self::AddExclusive { locations, .. }
            | Self::Remove { locations, .. }
            | Self::RemoveOwned { locations, .. }
            | Self::Expire { locations, .. }
            | Self::ApplyMarks { locations, .. } => locations.is_empty(),
            Self::AddOwned { .. } | Self::EditMarks(_) | Self::Seal { .. } => false,
        }
    }
}

/// The part of a snapshot that format 1 has. Leases are not stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) locations: Locations,
    pub(crate) outbox: Outbox,
}

/// What format 2 appends to a snapshot. Every index refers to [`Snapshot::locations`].
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct SnapshotExtension {
    /// The indexes of the locations that are held exclusively.
    pub(crate) exclusive: Vec<usize>,
    pub(crate) owned: Vec<OwnedLocation>,
    pub(crate) marks: Vec<Maintenance>,
    /// This cannot be derived from `marks`, since the latest edit may not have been applied to
    /// every location yet.
    pub(crate) marked: Vec<MarkedLocation>,
}

/// A location of a snapshot that has an owner.
#[derive(Serialize, Deserialize)]
pub(crate) struct OwnedLocation {
    pub(crate) index: usize,
    pub(crate) owner: Owner,
    /// Whether someone other than the owner has deleted the location.
    pub(crate) is_deleted: bool,
}

/// A location of a snapshot that is down for maintenance.
#[derive(Serialize, Deserialize)]
pub(crate) struct MarkedLocation {
    pub(crate) index: usize,
    pub(crate) reason: String,
}
