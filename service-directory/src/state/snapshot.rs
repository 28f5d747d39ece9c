//! Writing the whole state as a snapshot, and restoring it from one.

use sss_daemon::journal;

use super::State;
use crate::marks::{Marks, MarksEdit};
use crate::record::{MarkedLocation, OwnedLocation, Snapshot, SnapshotExtension};
use crate::table::{Exclusivity, LocationId};

impl State {
    /// Copies the state, and returns a function that encodes the copy on another thread.
    pub(super) fn take_snapshot(&self) -> journal::Snapshot {
        let rows = self.registered.rows().clone();
        let outbox = self.outbox.clone();
        let marks = self.marks.clone();
        Box::new(move || {
            let locations = rows.iter().map(|(_, row)| row.location.clone()).collect();
            let mut extension = SnapshotExtension {
                marks: marks.iter().cloned().collect(),
                ..SnapshotExtension::default()
            };
            for (index, (_, row)) in rows.iter().enumerate() {
                if row.exclusivity == Exclusivity::Stored {
                    extension.exclusive.push(index);
                }
                if let Some(owner) = &row.owner {
                    extension.owned.push(OwnedLocation {
                        index,
                        owner: owner.clone(),
                        is_deleted: row.is_deleted,
                    });
                }
                if let Some(reason) = row.maintenance() {
                    let reason = reason.into();
                    extension.marked.push(MarkedLocation { index, reason });
                }
            }
            journal::encode_snapshot(&Snapshot { locations, outbox }, &extension)
        })
    }

    /// Fills an empty state from a snapshot. Renewals are not stored, so every lease gets a fresh
    /// term.
    pub(super) fn restore_snapshot(&mut self, bytes: &[u8]) -> Result<(), String> {
        let (snapshot, extension): (Snapshot, SnapshotExtension) = journal::decode_snapshot(bytes)?;
        let mut ids: Vec<LocationId> = Vec::with_capacity(snapshot.locations.len());
        for location in &snapshot.locations {
            let (id, _) = self.put(location);
            ids.push(id);
        }
        let id_at = |index: usize| {
            ids.get(index)
                .copied()
                .ok_or("its snapshot names a location that it lacks")
        };
        for index in extension.exclusive {
            self.registered.row_mut(id_at(index)?).exclusivity = Exclusivity::Stored;
        }
        for owned in extension.owned {
            let id = id_at(owned.index)?;
            self.set_owner(id, owned.owner);
            self.registered.row_mut(id).is_deleted = owned.is_deleted;
        }
        for marked in extension.marked {
            let row = self.registered.row_mut(id_at(marked.index)?);
            row.set_maintenance(Some(&marked.reason));
        }
        let marks = MarksEdit {
            added: extension.marks,
            ..MarksEdit::default()
        };
        self.marks = Marks::default().edited(&marks).into();
        self.outbox = snapshot.outbox;
        Ok(())
    }
}
