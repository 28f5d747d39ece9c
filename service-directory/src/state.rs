//! The directory's state, and how commands change it.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use sss_daemon::journal::{Machine, Position};
use sss_daemon::{Listed, Micros, Reading};
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Location, LocationField, Quoted, Refusal, RefusalKind, limits};
use tokio::sync::Notify;

use crate::leases::Leases;
use crate::outbox::{Change, Kind, Label, Outbox};
use crate::table::Table;

/// A mass expiry is written in records of this many locations, so that other work goes on between them.
const EXPIRY_BATCH: usize = 4096;

type Locations = Vec<Arc<Location>>;

#[derive(Default)]
pub(crate) struct State {
    /// The locations in `sss.conf`. They are listed, and never stored or removed.
    fixed: Table,
    registered: Table,
    leases: Leases,
    pub(crate) outbox: Outbox,
    pub(crate) tallies: Tallies,
    /// Rung when there is a change to publish.
    pub(crate) changed: Arc<Notify>,
    /// Rung when there is a lease to watch.
    pub(crate) leased: Arc<Notify>,
}

/// What has happened since the start.
#[derive(Default)]
pub(crate) struct Tallies {
    expiries: u64,
    lost_events: u64,
}

pub(crate) enum Command {
    Add {
        locations: Locations,
        exclusive: bool,
        at: Micros,
    },
    Remove {
        locations: Locations,
        at: Micros,
    },
    Expire {
        at: Micros,
    },
    /// The sealed batch, if any, has been published. Seal the next.
    Seal(Label),
}

/// Stored: add variants only at the end, and change none.
#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Add { at: Micros, locations: Locations },
    Remove { at: Micros, locations: Locations },
    Expire { at: Micros, locations: Locations },
    Seal { label: Label, count: usize },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    locations: Locations,
    outbox: Outbox,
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
    indexed: Table,
    /// At least as many as are new.
    new: usize,
}

impl Draft {
    fn added(&mut self) -> &Table {
        self.unindexed
            .drain(..)
            .for_each(|location| drop(self.indexed.put(location)));
        &self.indexed
    }
}

impl State {
    /// Sets the static locations, and returns the registered ones that they make redundant.
    pub(crate) fn set_fixed(&mut self, locations: &[Location]) -> Locations {
        self.fixed = Table::default();
        locations
            .iter()
            .for_each(|location| drop(self.fixed.put(Arc::new(location.clone()))));
        self.fixed
            .all()
            .filter_map(|location| self.registered.find(location))
            .map(|id| self.registered.get(id).clone())
            .collect()
    }

    /// The locations that might match, unless there are more than `most`.
    pub(crate) fn candidates(
        &self,
        patterns: &PatternSet<LocationField>,
        most: usize,
        with_fixed: bool,
    ) -> Option<Locations> {
        let mut found = Vec::new();
        if with_fixed {
            self.fixed.candidates(patterns, most, &mut found)?;
        }
        self.registered
            .candidates(patterns, most, &mut found)
            .map(|()| found)
    }

    pub(crate) fn listing(&self) -> Vec<Listed> {
        let registered = self
            .registered
            .entries()
            .map(|(id, location)| (location.clone(), self.leases.left(id)));
        self.fixed
            .all()
            .map(|location| (location.clone(), None))
            .chain(registered)
            .collect()
    }

    pub(crate) fn readings(&self) -> Vec<Reading> {
        let Tallies {
            expiries,
            lost_events,
        } = self.tallies;
        vec![
            Reading::new(
                "sss_locations",
                "Locations, static ones included.",
                (self.fixed.len() + self.registered.len()) as u64,
            ),
            Reading::new(
                "sss_leases",
                "Locations that have a lease.",
                self.leases.len() as u64,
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
        now: Instant,
    ) -> bool {
        self.leases.advance(now);
        let mut all = true;
        for location in locations {
            match self.current(location) {
                Some(id) => self.leases.set(id, location.ttl()),
                None => all = false,
            }
        }
        all
    }

    /// Refuses if a component of `locations` has a location that is not among them.
    pub(crate) fn check_exclusive(
        &self,
        locations: &[Arc<Location>],
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let mut own = Table::default();
        locations
            .iter()
            .for_each(|location| drop(own.put(location.clone())));
        let components: foldhash::HashSet<&str> = locations
            .iter()
            .map(|location| location.component())
            .collect();
        for component in components {
            let mut all = [&self.fixed, &self.registered, draft.added()]
                .into_iter()
                .flat_map(|table| table.of_component(component));
            if let Some(other) = all.find(|other| own.find(other).is_none()) {
                let message = format!(
                    "{} is already at {other}; stop or delete that one first",
                    Quoted(component)
                );
                return Err(Refusal::new(RefusalKind::Conflict, message));
            }
        }
        Ok(())
    }

    /// Reads the clock, and says whether a lease has run out. `None` means that there is no lease.
    pub(crate) fn tick(&mut self, now: Instant) -> Option<bool> {
        self.leases.advance(now);
        (!self.leases.is_empty()).then(|| self.leases.any_due())
    }

    /// The id of `location`, if adding it would change nothing but its lease.
    fn current(&self, location: &Location) -> Option<u32> {
        self.registered
            .find(location)
            .filter(|id| **self.registered.get(*id) == *location && !self.leases.has_ended(*id))
    }

    fn plan_add(
        &self,
        mut locations: Locations,
        exclusive: bool,
        draft: &mut Draft,
    ) -> Result<Locations, Refusal> {
        if exclusive {
            self.check_exclusive(&locations, draft)?;
        }
        // A component may register the place that sss.conf already gives it, but cannot attach anything to it.
        let fixed_twin = |location: &Location| {
            self.fixed
                .of_component(location.component())
                .find(|twin| twin.has_identity_of(location))
                .cloned()
        };
        if let Some(location) = locations.iter().find(|own| {
            own.meta().is_some() && fixed_twin(own).is_some_and(|twin| twin.meta() != own.meta())
        }) {
            let message = format!(
                "{} at {location} is static; set its meta in sss.conf",
                Quoted(location.component())
            );
            return Err(Refusal::new(RefusalKind::Conflict, message));
        }
        locations.retain(|location| fixed_twin(location).is_none());

        let mut new = locations.len();
        if self.registered.len() + draft.new + new > limits::LOCATIONS {
            let added = draft.added();
            new = locations
                .iter()
                .filter(|one| self.registered.find(one).is_none() && added.find(one).is_none())
                .count();
        }
        if new > 0 && self.registered.len() + draft.new + new > limits::LOCATIONS {
            return Err(Refusal::too_large(
                "the directory holds at most 1,000,000 locations; delete some, or give them a ttl",
            ));
        }
        draft.new += new;
        draft.unindexed.extend_from_slice(&locations);
        Ok(locations)
    }

    fn plan_expiry(&mut self, draft: &mut Draft) -> Locations {
        let ended = std::iter::from_fn(|| self.leases.end_next()).take(EXPIRY_BATCH);
        // One that is being replaced in this group gets a new term when that is applied.
        let (spared, expired): (Vec<_>, Vec<_>) =
            ended.partition(|id| draft.added().find(self.registered.get(*id)).is_some());
        spared.into_iter().for_each(|id| self.leases.reprieve(id));
        expired
            .into_iter()
            .map(|id| self.registered.get(id).clone())
            .collect()
    }

    /// Returns the location that it replaced.
    fn put(&mut self, location: &Arc<Location>) -> Option<Arc<Location>> {
        let (id, replaced) = self.registered.put(location.clone());
        let ttl = location.ttl();
        if ttl.is_some() && self.leases.is_empty() {
            self.leased.notify_one();
        }
        self.leases.set(id, ttl);
        replaced
    }

    fn add(&mut self, locations: Locations, at: Micros) -> Outcome {
        let mut new = 0;
        for location in locations {
            let kind = match self.put(&location) {
                None => Kind::Added,
                Some(old) if old.is_equivalent(&location) => continue,
                Some(_) => Kind::Changed,
            };
            new += usize::from(kind == Kind::Added);
            self.announce(Change { kind, at, location });
        }
        Outcome {
            new,
            ..Outcome::default()
        }
    }

    fn remove(&mut self, locations: &[Arc<Location>], kind: Kind, at: Micros) -> Outcome {
        let remove_one = |location: &Arc<Location>| {
            // One that was replaced since it was matched may match no longer.
            let unchanged = self
                .registered
                .find(location)
                .filter(|id| self.registered.get(*id).is_equivalent(location));
            let Some(id) = unchanged else { return false };
            self.leases.set(id, None);
            let location = self.registered.remove(id);
            self.announce(Change { kind, at, location });
            true
        };
        Outcome {
            removed: locations.iter().map(remove_one).collect(),
            ..Outcome::default()
        }
    }

    fn announce(&mut self, change: Change) {
        tracing::debug!(component = ?change.location.component(), location = %change.location, "{:?}", change.kind);
        self.tallies.expiries += u64::from(change.kind == Kind::Expired);
        self.tallies.lost_events += self.outbox.push(change);
        self.changed.notify_one();
    }
}

impl Machine for State {
    type Command = Command;
    type Record = Record;
    type Outcome = Outcome;
    type Draft = Draft;
    type Snapshot = Snapshot;

    fn plan(&mut self, command: Command, draft: &mut Draft) -> Result<Option<Record>, Refusal> {
        let unless_empty =
            |locations: Locations| Some(locations).filter(|locations| !locations.is_empty());
        Ok(match command {
            Command::Add {
                locations,
                exclusive,
                at,
            } => unless_empty(self.plan_add(locations, exclusive, draft)?)
                .map(|locations| Record::Add { at, locations }),
            Command::Remove { locations, at } => {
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
            Record::Add { at, locations } => self.add(locations, at),
            Record::Remove { at, locations } => self.remove(&locations, Kind::Removed, at),
            Record::Expire { at, locations } => self.remove(&locations, Kind::Expired, at),
            Record::Seal { label, count } => {
                self.outbox.seal(label, count);
                Outcome::default()
            }
        }
    }

    fn abandon(&mut self, record: Record) {
        if let Record::Expire { locations, .. } = record {
            locations
                .iter()
                .filter_map(|location| self.registered.find(location))
                .for_each(|id| self.leases.reprieve(id));
            self.leased.notify_one();
        }
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot {
            locations: self.registered.all().cloned().collect(),
            outbox: self.outbox.clone(),
        }
    }

    /// Renewals are not stored, so every lease gets one fresh term.
    fn restore(
        &mut self,
        snapshot: Snapshot,
        _: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        snapshot
            .locations
            .iter()
            .for_each(|location| drop(self.put(location)));
        self.outbox = snapshot.outbox;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_directory_refuses_new_locations_and_still_takes_known_ones() {
        let (mut state, mut draft) = (
            State::default(),
            Draft {
                new: limits::LOCATIONS - 1,
                ..Draft::default()
            },
        );
        let mut add = |host| {
            let locations = vec![Arc::new(Location::new("pm", host, 1, "basic").unwrap())];
            let planned = state.plan(
                Command::Add {
                    locations,
                    exclusive: false,
                    at: Micros(0),
                },
                &mut draft,
            );
            planned.err().map(|refusal| refusal.kind().clone())
        };
        assert_eq!(
            ["last", "one-more", "LAST"].map(&mut add),
            [None, Some(RefusalKind::TooLarge), None]
        );
    }
}
