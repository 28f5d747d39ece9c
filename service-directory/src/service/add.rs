//! Answers `add-location`.
//!
//! Most of these requests repeat a location unchanged, to renew its lease. So each kind of request
//! first tries a renewal in memory, and goes to the journal only if that is not enough.

use std::sync::Arc;
use std::time::Instant;

use sss_daemon::Micros;
use sss_daemon::journal::{Format, PartSize};
use sss_schemas::{Location, xml};
use sss_wire::{Refusal, Reply, Request};

use super::ServiceDirectory;
use super::action::Addition;
use crate::record::Locations;
use crate::state::{Command, Draft};
use crate::table::{Exclusivity, Owner};

impl ServiceDirectory {
    pub(super) async fn add(
        &self,
        addition: Addition,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        let Addition {
            locations,
            options,
            count_new,
            mut reply,
        } = addition;
        // A replica of the first release would drop `down`, and list the location as up.
        if locations.iter().any(|location| location.down().is_some()) {
            self.require_format_2("down")?;
        }
        let mut attributes = String::new();
        let new = match (options.owner, &locations[..]) {
            (Some(owner), [location]) => {
                let new =
                    Box::pin(self.add_owned(location, owner.into(), options.standby, request))
                        .await?;
                if let Some(reason) = self.journal.state().marks.reason_for(location) {
                    xml::write_attribute(&mut attributes, "maintenance", reason);
                }
                new
            }
            _ if options.exclusive => Box::pin(self.add_exclusive(locations, request)).await?,
            _ => self.add_plain(locations, request).await?,
        };
        if count_new {
            xml::write_attribute(&mut attributes, "new", &new.to_string());
        }
        reply.insert_str("<locations".len(), &attributes);
        Ok(reply.into())
    }

    /// Adds locations that are not exclusive, and returns how many were new. A large request is
    /// stored in parts.
    async fn add_plain(&self, locations: Locations, request: &Request) -> Result<usize, Refusal> {
        let is_renewal = self.renew(&locations).await;
        if is_renewal {
            self.confirm_renewal().await?;
            return Ok(0);
        }
        let account = self.context.charge(request)?;
        let at = Micros::now();
        let parts = self
            .journal
            .part_size()
            .split(locations, |location| location.size());
        let parts = parts
            .map(|locations| Command::Add {
                locations,
                account: account.clone(),
                at,
            })
            .collect();
        let outcomes = self.journal.submit_parts(parts).await?;
        Ok(outcomes.iter().map(|outcome| outcome.new).sum())
    }

    /// Adds exclusive locations, and returns how many were new. The request is never split into
    /// parts, since nothing may come between its check and its locations.
    async fn add_exclusive(
        &self,
        locations: Locations,
        request: &Request,
    ) -> Result<usize, Refusal> {
        let format = self.journal.format();
        let is_renewal = {
            let mut state = self.journal.state();
            state.check_exclusive(&locations, &mut Draft::default())?;
            // A grant that was made in format 1 is stored with its first renewal in a later format.
            let needs_storing =
                format != Format::FIRST && !state.are_exclusive(&locations, Exclusivity::Stored);
            let all_renewed = state.renew(locations.iter().map(Arc::as_ref), None, Instant::now());
            all_renewed && !needs_storing
        };
        let mut new = 0;
        if is_renewal {
            self.confirm_renewal().await?;
        } else {
            let command = Command::AddExclusive {
                locations: locations.clone(),
                format,
                account: self.context.charge(request)?,
                at: Micros::now(),
            };
            new = self.journal.submit(command).await?.new;
        }
        if format == Format::FIRST {
            self.journal
                .state()
                .raise_exclusivity(&locations, Exclusivity::InMemory);
        }
        Ok(new)
    }

    /// Adds the one location of `owner`, and returns 1 if it was new.
    async fn add_owned(
        &self,
        location: &Arc<Location>,
        owner: Owner,
        is_standby: bool,
        request: &Request,
    ) -> Result<usize, Refusal> {
        self.require_format_2("owner")?;
        let is_renewal = {
            let mut state = self.journal.state();
            state.check_claim(location, &owner, is_standby, &mut Draft::default())?;
            state.renew([&**location].into_iter(), Some(&owner), Instant::now())
        };
        if is_renewal {
            self.confirm_renewal().await?;
            return Ok(0);
        }
        let command = Command::AddOwned {
            location: location.clone(),
            owner,
            is_standby,
            account: self.context.charge(request)?,
            at: Micros::now(),
        };
        Ok(self.journal.submit(command).await?.new)
    }

    /// Renews leases a part at a time, so that other requests can run in between. Returns whether
    /// every location was already registered unchanged.
    async fn renew(&self, locations: &[Arc<Location>]) -> bool {
        let mut all_renewed = true;
        for (index, part) in locations.chunks(PartSize::USUAL.items).enumerate() {
            if index > 0 {
                tokio::task::yield_now().await;
            }
            all_renewed &=
                self.journal
                    .state()
                    .renew(part.iter().map(Arc::as_ref), None, Instant::now());
        }
        all_renewed
    }

    /// Checks that this replica still leads. A renewal is not written to the journal, so a leader
    /// that has just been replaced would otherwise confirm a lease that its successor lets expire.
    async fn confirm_renewal(&self) -> Result<(), Refusal> {
        self.context.catch_up().await
    }
}
