//! The directory's state, and how commands change it.
//!
//! It owns the locations, their leases, the maintenance marks, and the outbox of changes to announce.
//! All but the leases change only through the journal. Those are not stored, so a renewal needs no disk.

mod changes;
mod exclusion;
mod room;

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use sss_daemon::journal::{self, Format, Machine, Position};
use sss_daemon::{Account, Micros, Reading};
use sss_schemas::{Location, Quoted, Refusal, RefusalKind};
use tokio::sync::Notify;

use crate::leases::Leases;
use crate::marks::{Edit, Marks};
use crate::outbox::{Kind, Label, Outbox};
use crate::record::{Locations, Record, Snapshot, SnapshotExtension};
use crate::table::{Hold, LocationId, LocationTable, Owner};

/// A mass expiry is written in records of this many locations, so that other work goes on between them.
const EXPIRY_BATCH: usize = 4096;

#[derive(Default)]
pub(crate) struct State {
    /// The locations in `sss.conf`. They are listed, and never stored or removed.
    configured: LocationTable,
    registered: LocationTable,
    /// The location of each component that has an owner.
    claims: HashMap<Box<str>, LocationId>,
    leases: Leases,
    pub(crate) marks: Arc<Marks>,
    /// Notified when locations may be out of step with the marks.
    pub(crate) unreviewed: Arc<Notify>,
    pub(crate) outbox: Outbox,
    pub(crate) totals: Totals,
    /// Notified when there is a change to publish.
    pub(crate) changed: Arc<Notify>,
    /// Notified when there is a lease to watch.
    pub(crate) leased: Arc<Notify>,
}

/// What has happened since the start.
#[derive(Default)]
pub(crate) struct Totals {
    expiries: u64,
    lost_events: u64,
}

/// An `account` is the sender, if that is a user with a quota.
pub(crate) enum Command {
    Add {
        locations: Locations,
        account: Option<Account>,
        at: Micros,
    },
    /// Refused if a component of `locations` has others, unless these are held exclusively already.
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
    /// Refused if the component has another location, unless that is this owner's.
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
    EditMarks(Edit),
    Review {
        locations: Locations,
        at: Micros,
    },
    Expire {
        at: Micros,
    },
    /// The sealed batch, if any, has been published. Seal the next.
    Seal(Label),
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// How many locations were not registered before.
    pub(crate) new: usize,
    /// For each location of a removal, whether it was still there and unchanged.
    pub(crate) removed: Vec<bool>,
}

#[derive(Default)]
pub(crate) struct Draft {
    /// Few commands need to search what was added, so it is indexed only for them.
    unindexed: Locations,
    indexed: LocationTable,
    /// The exclusive locations that are being removed.
    released: LocationTable,
    /// The locations that are getting an owner, by component.
    claims: HashMap<Box<str>, (Arc<Location>, Owner)>,
    /// At least as many as are new.
    new: usize,
    /// At least as many as are added.
    bytes: usize,
    /// At least what is added to each user's quota.
    units_by_user: HashMap<u32, usize>,
}

impl Draft {
    fn removes_any(&self, locations: &[Arc<Location>]) -> bool {
        locations
            .iter()
            .any(|location| self.released.find(location).is_some())
    }

    fn added(&mut self) -> &LocationTable {
        for location in self.unindexed.drain(..) {
            self.indexed.put(location);
        }
        &self.indexed
    }
}

impl State {
    /// Sets the static locations, and returns the registered ones that they make redundant.
    pub(crate) fn set_configured(&mut self, locations: &[Location]) -> Locations {
        self.configured = locations.iter().cloned().map(Arc::new).collect();
        let redundant = locations
            .iter()
            .filter_map(|location| self.registered.find(location));
        redundant
            .map(|id| self.registered.get(id).clone())
            .collect()
    }

    pub(crate) fn configured(&self) -> &LocationTable {
        &self.configured
    }

    pub(crate) fn registered(&self) -> &LocationTable {
        &self.registered
    }

    pub(crate) fn leases(&self) -> &Leases {
        &self.leases
    }

    /// Static ones included.
    pub(crate) fn location_count(&self) -> usize {
        self.configured.len() + self.registered.len()
    }

    pub(crate) fn readings(&self) -> Vec<Reading> {
        let Totals {
            expiries,
            lost_events,
        } = self.totals;
        vec![
            Reading::new(
                "sss_locations",
                "Locations, static ones included.",
                self.location_count() as u64,
            ),
            Reading::new(
                "sss_leases",
                "Locations that have a lease.",
                self.leases.len() as u64,
            ),
            Reading::new(
                "sss_maintenance_marks",
                "Maintenance marks.",
                self.marks.len() as u64,
            ),
            Reading::new("sss_lease_expiries_total", "Leases that ran out.", expiries),
            Reading::new(
                "sss_outbox_events",
                "Location events that wait for the event manager.",
                self.outbox.len() as u64,
            ),
            Reading::new(
                "sss_outbox_lost_events_total",
                "Location events that were lost while they waited.",
                lost_events,
            ),
        ]
    }

    /// Renews the leases of those locations that are registered just so, and says whether that is all of them.
    ///
    /// This is the whole of a renewal, so it never waits for the disk.
    pub(crate) fn renew<'a>(
        &mut self,
        locations: impl Iterator<Item = &'a Location>,
        owner: Option<&Owner>,
        now: Instant,
    ) -> bool {
        self.leases.advance(now);
        let mut all = true;
        for location in locations {
            match self.current(location, owner) {
                Some(id) => self.leases.set(id, location.ttl()),
                None => all = false,
            }
        }
        all
    }

    /// The locations that `owner` holds, even if somebody else has deleted them.
    pub(crate) fn owned_by(&self, owner: &Owner) -> impl Iterator<Item = &Arc<Location>> {
        let rows = self.claims.values().map(|id| self.registered.row(*id));
        rows.filter(move |row| row.owner.as_ref() == Some(owner))
            .map(|row| &row.location)
    }

    /// Reads the clock, and says whether a lease has run out. `None` means that there is no lease.
    pub(crate) fn tick(&mut self, now: Instant) -> Option<bool> {
        self.leases.advance(now);
        (!self.leases.is_empty()).then(|| self.leases.any_due())
    }

    /// The id of `location`, if adding it would change nothing but its lease.
    fn current(&self, location: &Location, owner: Option<&Owner>) -> Option<LocationId> {
        self.registered.find(location).filter(|id| {
            let row = self.registered.row(*id);
            *row.location == *location
                && row.owner.as_ref() == owner
                && !row.is_deleted
                && !self.leases.has_ended(*id)
        })
    }

    fn plan_add(
        &self,
        mut locations: Locations,
        account: Option<Account>,
        draft: &mut Draft,
    ) -> Result<Locations, Refusal> {
        // A component may register the location that sss.conf gives it, but cannot attach anything to it.
        let static_twin = |location: &Location| {
            self.configured
                .find(location)
                .map(|id| self.configured.get(id))
        };
        if let Some(location) = locations.iter().find(|own| {
            static_twin(own).is_some_and(|twin| {
                own.down().is_some() || own.meta().is_some() && twin.meta() != own.meta()
            })
        }) {
            let message = format!(
                "{} at {location} is static, so it cannot be down; set its meta in sss.conf",
                Quoted(location.component())
            );
            return Err(Refusal::new(RefusalKind::Conflict, message));
        }
        locations.retain(|location| static_twin(location).is_none());

        self.check_room(&locations, account.as_ref(), draft)?;
        draft.unindexed.extend_from_slice(&locations);
        Ok(locations)
    }

    fn plan_removal(&self, locations: &[Arc<Location>], draft: &mut Draft) {
        for location in locations {
            let id = self.registered.find(location);
            if id.is_some_and(|id| self.registered.row(id).hold > Hold::Shared) {
                draft.released.put(location.clone());
            }
        }
    }

    fn plan_expiry(&mut self, draft: &mut Draft) -> Locations {
        let ended = std::iter::from_fn(|| self.leases.end_next()).take(EXPIRY_BATCH);
        // One that is being replaced in this group gets a new term when that is applied.
        let (spared, expired): (Vec<_>, Vec<_>) =
            ended.partition(|id| draft.added().find(self.registered.get(*id)).is_some());
        for id in spared {
            self.leases.reprieve(id);
        }
        expired
            .into_iter()
            .map(|id| self.registered.get(id).clone())
            .collect()
    }
}

impl Machine for State {
    type Command = Command;
    type Record = Record;
    type Outcome = Outcome;
    type Draft = Draft;

    fn plan(&mut self, command: Command, draft: &mut Draft) -> Result<Option<Record>, Refusal> {
        let unless_empty =
            |locations: Locations| Some(locations).filter(|locations| !locations.is_empty());
        Ok(match command {
            Command::Add {
                locations,
                account,
                at,
            } => {
                self.check_unowned(&locations, draft)?;
                unless_empty(self.plan_add(locations, account, draft)?)
                    .map(|locations| Record::Add { at, locations })
            }
            Command::AddOwned {
                location,
                owner,
                is_standby,
                account,
                at,
            } => {
                self.check_claim(&location, &owner, is_standby, draft)?;
                self.plan_add(vec![location.clone()], account, draft)?;
                draft.claims.insert(
                    location.component().into(),
                    (location.clone(), owner.clone()),
                );
                Some(Record::AddOwned {
                    at,
                    location,
                    owner,
                })
            }
            Command::RemoveOwned {
                locations,
                owner,
                at,
            } => {
                self.plan_removal(&locations, draft);
                unless_empty(locations).map(|locations| Record::RemoveOwned {
                    at,
                    locations,
                    owner,
                })
            }
            Command::EditMarks(edit) => Some(Record::EditMarks(edit)),
            Command::Review { locations, at } => {
                unless_empty(locations).map(|locations| Record::Review { at, locations })
            }
            Command::AddExclusive {
                locations,
                format,
                account,
                at,
            } => {
                self.check_unowned(&locations, draft)?;
                self.check_exclusive(&locations, draft)?;
                unless_empty(self.plan_add(locations, account, draft)?).map(
                    |locations| match format {
                        Format::FIRST => Record::Add { at, locations },
                        _ => Record::AddExclusive { at, locations },
                    },
                )
            }
            Command::Remove { locations, at } => {
                self.plan_removal(&locations, draft);
                unless_empty(locations).map(|locations| Record::Remove { at, locations })
            }
            Command::Expire { at } => unless_empty(self.plan_expiry(draft))
                .map(|locations| Record::Expire { at, locations }),
            Command::Seal(label) => Some(Record::Seal {
                label,
                count: self.outbox.next_batch_len(),
            }),
        })
    }

    fn apply(&mut self, record: Record, _: Position) -> Outcome {
        match record {
            Record::Add { at, locations } => self.add(&locations, at),
            Record::AddExclusive { at, locations } => {
                let outcome = self.add(&locations, at);
                self.raise_holds(&locations, Hold::Recorded);
                outcome
            }
            Record::Remove { at, locations } => self.remove(&locations, Kind::Removed, None, at),
            Record::AddOwned {
                at,
                location,
                owner,
            } => self.add_owned(location, owner, at),
            Record::RemoveOwned {
                at,
                locations,
                owner,
            } => self.remove(&locations, Kind::Removed, Some(&owner), at),
            Record::EditMarks(edit) => {
                self.marks = self.marks.edited(&edit).into();
                Outcome::default()
            }
            Record::Review { at, locations } => {
                self.review(&locations, at);
                Outcome::default()
            }
            Record::Expire { at, locations } => self.remove(&locations, Kind::Expired, None, at),
            Record::Seal { label, count } => {
                self.outbox.seal(label, count);
                Outcome::default()
            }
        }
    }

    fn abandon(&mut self, record: Record) {
        if let Record::Expire { locations, .. } = record {
            for id in locations
                .iter()
                .filter_map(|location| self.registered.find(location))
            {
                self.leases.reprieve(id);
            }
            self.leased.notify_one();
        }
    }

    fn weight(&self) -> usize {
        self.registered.bytes() + self.outbox.waiting_bytes()
    }

    fn snapshot(&self) -> journal::Snapshot {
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
                extension
                    .exclusive
                    .extend((row.hold == Hold::Recorded).then_some(index));
                extension.owned.extend(
                    row.owner
                        .clone()
                        .map(|owner| (index, owner, row.is_deleted)),
                );
                extension
                    .marked
                    .extend(row.maintenance().map(|reason| (index, reason.into())));
            }
            journal::encode_snapshot(&Snapshot { locations, outbox }, &extension)
        })
    }

    /// Renewals are not stored, so every lease gets one fresh term.
    fn restore(
        &mut self,
        snapshot: &[u8],
        _: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        let (Snapshot { locations, outbox }, extension): (_, SnapshotExtension) =
            journal::decode_snapshot(snapshot)?;
        let ids: Vec<LocationId> = locations
            .iter()
            .map(|location| self.put(location).0)
            .collect();
        let id_at = |index: usize| {
            ids.get(index)
                .copied()
                .ok_or("its snapshot names a location that it lacks")
        };
        for index in extension.exclusive {
            self.registered.row_mut(id_at(index)?).hold = Hold::Recorded;
        }
        for (index, owner, is_deleted) in extension.owned {
            self.set_owner(id_at(index)?, owner);
            self.registered.row_mut(id_at(index)?).is_deleted = is_deleted;
        }
        for (index, reason) in extension.marked {
            self.registered
                .row_mut(id_at(index)?)
                .set_maintenance(Some(&reason));
        }
        let marks = Edit {
            added: extension.marks,
            ..Edit::default()
        };
        self.marks = Marks::default().edited(&marks).into();
        self.outbox = outbox;
        Ok(())
    }
}
