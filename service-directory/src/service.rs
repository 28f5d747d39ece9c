//! Answers the directory's requests.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_daemon::journal::{Journal, is_outcome_unknown};
use sss_daemon::search::{self, Matches};
use sss_daemon::{Context, Daemon, Listed, Micros, Reading, Verb};
use sss_schemas::message::write_list;
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{AddLocations, DirectoryRequest};
use sss_schemas::{Location, LocationField, SERVICE_DIRECTORY};
use sss_wire::{Act, Refusal, Reply, Request};

use crate::leases::TICK;
use crate::relay::relay;
use crate::state::{Command, Draft, State, Tallies};

const DELETE_ROUNDS: usize = 4;
const EXPIRY_RETRY: Duration = Duration::from_secs(1);

/// The service directory.
#[derive(Debug)]
pub struct ServiceDirectory {
    context: Context,
    journal: Journal<State>,
}

impl ServiceDirectory {
    async fn set_static_locations(&self, leads: bool) {
        let locations = self
            .journal
            .state()
            .set_fixed(self.context.client().wires().config().locations());
        if leads
            && let Err(refusal) = self
                .journal
                .submit(Command::Remove {
                    locations,
                    at: Micros::now(),
                })
                .await
        {
            tracing::warn!("locations that have become static are listed twice: {refusal}");
        }
    }

    async fn add(
        &self,
        AddLocations {
            locations,
            exclusive,
            count_new,
        }: AddLocations,
    ) -> Result<Reply, Refusal> {
        let mut reply = write_list(locations.iter().map(|(location, shape)| (location, *shape)));
        let locations: Vec<_> = locations
            .into_iter()
            .map(|(location, _)| Arc::new(location))
            .collect();
        let renewed = {
            let mut state = self.journal.state();
            if exclusive {
                state.check_exclusive(&locations, &mut Draft::default())?;
            }
            state.renew(locations.iter().map(Arc::as_ref), Instant::now())
        };
        let new = if renewed {
            // A leader that has just been replaced must not say that a location is there, or its lease renewed.
            self.context.catch_up().await?;
            0
        } else {
            self.journal
                .submit(Command::Add {
                    locations,
                    exclusive,
                    at: Micros::now(),
                })
                .await?
                .new
        };
        if count_new {
            reply.insert_str("<locations".len(), &format!(" new=\"{new}\""));
        }
        Ok(reply.into())
    }

    /// A location that changes between its match and its removal is spared, and matched again.
    async fn delete(
        &self,
        patterns: PatternSet<LocationField>,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        self.context.catch_up().await?;
        let mut gone = Vec::new();
        for _ in 0..DELETE_ROUNDS {
            match self
                .delete_matches(patterns.clone(), request, &mut gone)
                .await
            {
                Ok(false) => {}
                Err(refusal) if gone.is_empty() || is_outcome_unknown(&refusal) => {
                    return Err(refusal);
                }
                Ok(true) | Err(_) => break,
            }
        }
        Ok(search::list(gone).into())
    }

    /// Says whether every match was removed.
    async fn delete_matches(
        &self,
        patterns: PatternSet<LocationField>,
        request: &Request,
        gone: &mut Matches<Arc<Location>>,
    ) -> Result<bool, Refusal> {
        let candidates =
            |patterns: &_, most| self.journal.state().candidates(patterns, most, false);
        let matches = search::select(patterns, candidates, |matches| matches).await?;
        self.context.allow(
            request,
            Act::Register,
            matches.iter().map(|(location, _)| location.component()),
        )?;
        let locations = matches
            .iter()
            .map(|(location, _)| location.clone())
            .collect();
        let removed = self
            .journal
            .submit(Command::Remove {
                locations,
                at: Micros::now(),
            })
            .await?
            .removed;
        gone.extend(search::only_removed(matches, &removed));
        Ok(!removed.contains(&false))
    }
}

impl Daemon for ServiceDirectory {
    const NAME: &'static str = SERVICE_DIRECTORY;
    const PROGRAM: &'static str = "sss-service-directory";
    const ABOUT: &'static str =
        "The SSS service directory, where components register and find each other";
    const EXTENSIONS: &'static [&'static str] =
        &["syntax", "ttl", "meta", "exclusive", "count_new"];

    async fn open(context: &Context) -> anyhow::Result<Self> {
        let journal = context.open_journal(State::default()).await?;
        journal.state().tallies = Tallies::default();
        journal
            .state()
            .set_fixed(context.client().wires().config().locations());
        Ok(Self {
            context: context.clone(),
            journal,
        })
    }

    /// A follower's clock for leases has stood still, so every lease has a whole term from now.
    async fn lead(&self) {
        self.set_static_locations(true).await;
        self.context.spawn(expire_leases(self.journal.clone()));
        self.context
            .spawn(relay(self.journal.clone(), self.context.client().clone()));
    }

    async fn answer(&self, request: Request, verb: &mut Verb) -> Result<Reply, Refusal> {
        let command = DirectoryRequest::decode(&request.text()?, request.wire())?;
        let _memory = request.reserve(command.weight())?;
        match command {
            DirectoryRequest::Get(patterns) => {
                *verb = Verb::Get;
                self.context.catch_up().await?;
                let candidates =
                    |patterns: &_, most| self.journal.state().candidates(patterns, most, true);
                Ok(
                    Reply::from(search::select(patterns, candidates, search::list).await?)
                        .repeatable(),
                )
            }
            DirectoryRequest::Add(add) => {
                *verb = Verb::Add;
                self.context.allow(
                    &request,
                    Act::Register,
                    add.locations.iter().map(|(one, _)| one.component()),
                )?;
                match self.context.pass_on(&request).await? {
                    Some(reply) => Ok(reply),
                    None => self.add(add).await,
                }
            }
            DirectoryRequest::Delete(patterns) => {
                *verb = Verb::Delete;
                self.context.allow(&request, Act::Register, [])?;
                match self.context.pass_on(&request).await? {
                    Some(reply) => Ok(reply),
                    None => Box::pin(self.delete(patterns, &request)).await,
                }
            }
            DirectoryRequest::Info => Self::info(&self.context).await,
        }
    }

    async fn reconfigure(&self) {
        self.set_static_locations(self.context.leads()).await;
    }

    fn readings(&self) -> Vec<Reading> {
        self.journal.state().readings()
    }

    fn locations(&self) -> Option<Vec<Listed>> {
        let (listing, leads) = (self.journal.state().listing(), self.context.leads());
        // Only the leader hears of renewals.
        Some(
            listing
                .into_iter()
                .map(|(location, left)| (location, left.filter(|_| leads)))
                .collect(),
        )
    }

    fn fault(&self) -> Option<String> {
        self.journal.fault()
    }

    async fn close(&self) {
        self.journal.close().await;
    }
}

async fn expire_leases(journal: Journal<State>) {
    let leased = journal.state().leased.clone();
    loop {
        let due = journal.state().tick(Instant::now());
        match due {
            None => leased.notified().await,
            Some(false) => tokio::time::sleep(TICK).await,
            Some(true) => match journal.submit(Command::Expire { at: Micros::now() }).await {
                Ok(_) => tokio::task::yield_now().await,
                Err(_) => tokio::time::sleep(EXPIRY_RETRY).await,
            },
        }
    }
}
