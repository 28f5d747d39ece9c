//! Answers `del-location`.
//!
//! A delete first searches for its matches, with no lock held, and then submits just those. So the
//! journal never runs a pattern, and the access rules can be checked for each match.

use std::sync::Arc;

use sss_daemon::Micros;
use sss_daemon::journal::is_outcome_unknown;
use sss_daemon::search::{self, Matches};
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Location, LocationField};
use sss_wire::{Act, Refusal, Reply, Request};

use super::ServiceDirectory;
use crate::listing::LocationSource;
use crate::record::Locations;
use crate::state::Command;
use crate::table::Owner;

const MAX_DELETE_ROUNDS: usize = 4;

impl ServiceDirectory {
    /// Deletes the matches of `patterns`. A location that changes between its match and its removal
    /// is not removed, so the search is then repeated.
    pub(super) async fn delete(
        &self,
        patterns: PatternSet<LocationField>,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        self.context.catch_up().await?;
        let patterns = Arc::new(patterns);
        let mut deleted = Vec::new();
        for _ in 0..MAX_DELETE_ROUNDS {
            let outcome = self
                .delete_matches(patterns.clone(), request, &mut deleted)
                .await;
            let is_done = match outcome {
                Ok(removed_all) => removed_all,
                Err(refusal) if deleted.is_empty() || is_outcome_unknown(&refusal) => {
                    return Err(refusal);
                }
                // A refusal would claim that nothing was changed, so list what has been deleted.
                Err(_) => true,
            };
            if is_done {
                break;
            }
        }
        Ok(search::list_off_thread(deleted).await?.into())
    }

    /// Runs one round of a delete, and appends what it removed to `deleted`. Returns whether that
    /// was every match.
    async fn delete_matches(
        &self,
        patterns: Arc<PatternSet<LocationField>>,
        request: &Request,
        deleted: &mut Matches<Arc<Location>>,
    ) -> Result<bool, Refusal> {
        let registered = LocationSource {
            journal: self.journal.clone(),
            includes_static: false,
        };
        let matches = search::select(&registered, patterns, |matches| matches).await?;
        let at = Micros::now();
        let mut parts = Vec::new();
        let locations = search::map_items(&matches, Arc::clone);
        let part_size = self.journal.part_size();
        for locations in part_size.split(locations, |location| location.size()) {
            let components = locations.iter().map(|location| location.component());
            self.context.allow(request, Act::Register, components)?;
            if !parts.is_empty() {
                tokio::task::yield_now().await;
            }
            parts.push(Command::Remove { locations, at });
        }
        let outcomes = self.journal.submit_parts(parts).await?;
        let removed: Vec<bool> = outcomes
            .into_iter()
            .flat_map(|outcome| outcome.removed)
            .collect();
        deleted.extend(search::only_removed(matches, &removed));
        Ok(!removed.contains(&false))
    }

    /// Deletes those matches that `owner` holds. Unlike any other delete, this frees their names at
    /// once.
    pub(super) async fn delete_owned(
        &self,
        patterns: &PatternSet<LocationField>,
        owner: Owner,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        self.require_format_2("owner")?;
        self.context.catch_up().await?;
        let owned: Locations = self.journal.state().owned_by(&owner).cloned().collect();
        let with_shape = |location: Arc<Location>| {
            patterns
                .first_match(&location)
                .map(|shape| (location, shape))
        };
        let matches: Matches<_> = owned.into_iter().filter_map(with_shape).collect();
        let locations: Locations = search::map_items(&matches, Arc::clone).collect();
        let components = locations.iter().map(|location| location.component());
        self.context.allow(request, Act::Register, components)?;
        let command = Command::RemoveOwned {
            locations,
            owner,
            at: Micros::now(),
        };
        let outcome = self.journal.submit(command).await?;
        Ok(search::list(search::only_removed(matches, &outcome.removed)).into())
    }
}
