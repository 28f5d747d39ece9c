//! Answers the directory's requests.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_daemon::backup::{Attachments, Image};
use sss_daemon::journal::{Format, Journal, PartSize, check_folder, is_outcome_unknown};
use sss_daemon::search::{self, Matches};
use sss_daemon::{Context, Daemon, Decoded, Handling, Micros, Reading, Verb};
use sss_schemas::message::write_list;
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{AddLocations, AddOptions, DirectoryRequest};
use sss_schemas::{Location, LocationField, Maintenance, MaintenanceField, SERVICE_DIRECTORY, xml};
use sss_wire::{Act, Refusal, Reply, Request};

use crate::leases::TICK;
use crate::listing::Searched;
use crate::maintenance::review_when_needed;

use crate::options::IgnoredOptions;
use crate::record::Locations;
use crate::registration::{check_registration, uid_of_sender};
use crate::relay::relay;
use crate::state::{Command, Draft, State, Totals};
use crate::table::{Hold, Owner};

const DELETE_ROUNDS: usize = 4;
const EXPIRY_RETRY: Duration = Duration::from_secs(1);

/// The service directory.
#[derive(Debug)]
pub struct ServiceDirectory {
    pub(crate) context: Context,
    pub(crate) journal: Journal<State>,
    pub(crate) listed: Searched,
    /// Changes to the marks are worked out on another thread, so they take turns.
    pub(crate) editing_marks: tokio::sync::Mutex<()>,
}

/// A request to the directory.
#[derive(Debug)]
pub enum Action {
    Get(PatternSet<LocationField>),
    Add(Addition),
    Delete(PatternSet<LocationField>),
    DeleteOwned(PatternSet<LocationField>, Owner),
    AddMaintenance(Vec<Maintenance>),
    GetMaintenance(PatternSet<MaintenanceField>),
    DeleteMaintenance(Vec<(String, String)>),
}

/// An `add-location`, with its reply already written.
#[derive(Debug)]
pub struct Addition {
    locations: Locations,
    options: AddOptions,
    count_new: bool,
    reply: String,
}

impl Addition {
    /// On `munge`, the sender becomes the user of each location that names none.
    fn new(add: AddLocations, request: &Request) -> Result<Self, Refusal> {
        let given = add.locations.iter();
        let reply = write_list(given.map(|(location, shape)| (location, *shape)));
        let sender = uid_of_sender(request).map(|uid| uid.to_string());
        let with_user = |(location, _): (Location, _)| match &sender {
            Some(uid) if location.user().is_none() => {
                location.with(LocationField::User, uid).map(Arc::new)
            }
            _ => Ok(Arc::new(location)),
        };
        let locations = add.locations.into_iter().map(with_user);
        Ok(Self {
            locations: locations.collect::<Result<_, _>>()?,
            options: add.options,
            count_new: add.count_new,
            reply,
        })
    }
}

impl ServiceDirectory {
    async fn set_static_locations(&self, leads: bool) {
        let config = self.context.client().wires().config();
        let locations = self.journal.state().set_configured(config.locations());
        let at = Micros::now();
        if leads && let Err(refusal) = self.journal.submit(Command::Remove { locations, at }).await
        {
            tracing::warn!("locations that have become static are listed twice: {refusal}");
        }
    }

    async fn add(&self, addition: Addition, request: &Request) -> Result<Reply, Refusal> {
        let Addition {
            locations,
            options,
            count_new,
            mut reply,
        } = addition;
        if locations.iter().any(|location| location.down().is_some()) {
            self.require_current_format("down")?;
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

    /// Refuses an extension that a replica of the first release could not follow.
    pub(crate) fn require_current_format(&self, extension: &str) -> Result<(), Refusal> {
        if self.journal.format() == Format::FIRST {
            return Err(Refusal::invalid(format!(
                "the directory cannot store \"{extension}\" until all its replicas are upgraded"
            )));
        }
        Ok(())
    }

    async fn add_owned(
        &self,
        location: &Arc<Location>,
        owner: Owner,
        is_standby: bool,
        request: &Request,
    ) -> Result<usize, Refusal> {
        self.require_current_format("owner")?;
        let is_renewal = {
            let mut state = self.journal.state();
            state.check_claim(location, &owner, is_standby, &mut Draft::default())?;
            state.renew([&**location].into_iter(), Some(&owner), Instant::now())
        };
        if is_renewal {
            self.context.catch_up().await?;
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

    /// Only with its token does a delete free the name.
    async fn delete_owned(
        &self,
        patterns: &PatternSet<LocationField>,
        owner: Owner,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        self.require_current_format("owner")?;
        self.context.catch_up().await?;
        let owned: Locations = self.journal.state().owned_by(&owner).cloned().collect();
        let with_shape = |location: Arc<Location>| {
            patterns
                .first_match(&location)
                .map(|shape| (location, shape))
        };
        let matches: Matches<_> = owned.into_iter().filter_map(with_shape).collect();
        let locations: Locations = search::map_items(&matches, Arc::clone).collect();
        self.context.allow(
            request,
            Act::Register,
            locations.iter().map(|location| location.component()),
        )?;
        let at = Micros::now();
        let outcome = self
            .journal
            .submit(Command::RemoveOwned {
                locations,
                owner,
                at,
            })
            .await?;
        Ok(search::list(search::only_removed(matches, &outcome.removed)).into())
    }

    /// Returns how many were new.
    async fn add_plain(&self, locations: Locations, request: &Request) -> Result<usize, Refusal> {
        if self.renew(&locations).await {
            // A leader that has just been replaced must not say that a lease is renewed.
            self.context.catch_up().await?;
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

    /// It is never split, since nothing may come between its check and its locations.
    async fn add_exclusive(
        &self,
        locations: Locations,
        request: &Request,
    ) -> Result<usize, Refusal> {
        let format = self.journal.format();
        let is_renewal = {
            let mut state = self.journal.state();
            state.check_exclusive(&locations, &mut Draft::default())?;
            // A hold from before the format rose is recorded with its next renewal.
            let is_recorded = format == Format::FIRST || state.are_held(&locations, Hold::Recorded);
            state.renew(locations.iter().map(Arc::as_ref), None, Instant::now()) && is_recorded
        };
        let mut new = 0;
        if is_renewal {
            self.context.catch_up().await?;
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
            self.journal.state().raise_holds(&locations, Hold::Granted);
        }
        Ok(new)
    }

    /// Says whether that was all there is to do.
    async fn renew(&self, locations: &[Arc<Location>]) -> bool {
        let mut all = true;
        for (index, part) in locations.chunks(PartSize::USUAL.items).enumerate() {
            if index > 0 {
                tokio::task::yield_now().await;
            }
            all &= self
                .journal
                .state()
                .renew(part.iter().map(Arc::as_ref), None, Instant::now());
        }
        all
    }

    /// A location that changes between its match and its removal is spared, and matched again.
    async fn delete(
        &self,
        patterns: PatternSet<LocationField>,
        request: &Request,
    ) -> Result<Reply, Refusal> {
        self.context.catch_up().await?;
        let patterns = Arc::new(patterns);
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
        Ok(search::list_aside(gone).await?.into())
    }

    /// Says whether every match was removed.
    async fn delete_matches(
        &self,
        patterns: Arc<PatternSet<LocationField>>,
        request: &Request,
        gone: &mut Matches<Arc<Location>>,
    ) -> Result<bool, Refusal> {
        let registered = Searched {
            journal: self.journal.clone(),
            with_static: false,
        };
        let matches = search::select(&registered, patterns, |matches| matches).await?;
        let at = Micros::now();
        let mut parts = Vec::new();
        let locations = search::map_items(&matches, Arc::clone);
        for locations in self
            .journal
            .part_size()
            .split(locations, |location| location.size())
        {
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
        gone.extend(search::only_removed(matches, &removed));
        Ok(!removed.contains(&false))
    }
}

impl Daemon for ServiceDirectory {
    const NAME: &'static str = SERVICE_DIRECTORY;
    const PROGRAM: &'static str = "sss-service-directory";
    const ABOUT: &'static str =
        "The SSS service directory, where components register and find each other";
    const EXTENSIONS: &'static [&'static str] = &[
        "syntax",
        "ttl",
        "meta",
        "exclusive",
        "count_new",
        "down",
        "maintenance",
        "owner",
        "standby",
        "user",
    ];
    const REGISTERS_ITSELF: bool = false;
    const OUTGOING_PERCENT: usize = 0;

    type Options = IgnoredOptions;
    type Command = Action;

    async fn open(context: &Context, _: &IgnoredOptions) -> anyhow::Result<Self> {
        let journal = context.open_journal(State::default()).await?;
        journal.state().totals = Totals::default();
        journal
            .state()
            .set_configured(context.client().wires().config().locations());
        Ok(Self {
            context: context.clone(),
            listed: Searched {
                journal: journal.clone(),
                with_static: true,
            },
            editing_marks: tokio::sync::Mutex::default(),
            journal,
        })
    }

    /// A follower's clock for leases has stood still, so every lease has a whole term from now.
    async fn lead(&self) {
        self.set_static_locations(true).await;
        self.context.spawn(review_when_needed(
            self.context.clone(),
            self.journal.clone(),
        ));
        self.context.spawn(expire_leases(self.journal.clone()));
        self.context
            .spawn(relay(self.journal.clone(), self.context.client().clone()));
    }

    fn decode(request: &Request) -> Result<Option<Decoded<Action>>, Refusal> {
        let decoded = DirectoryRequest::decode(&request.text()?, request.wire())?;
        let weight = decoded.weight();
        let (command, verb, handling) = match decoded {
            DirectoryRequest::Get(patterns) => {
                (Action::Get(patterns), Verb::Get, Handling::AnyReplica)
            }
            DirectoryRequest::Add(add) => (
                Action::Add(Addition::new(add, request)?),
                Verb::Add,
                Handling::Leader,
            ),
            DirectoryRequest::Delete(patterns) => {
                (Action::Delete(patterns), Verb::Delete, Handling::Leader)
            }
            DirectoryRequest::DeleteOwned(patterns, owner) => (
                Action::DeleteOwned(patterns, owner.into()),
                Verb::Delete,
                Handling::Leader,
            ),
            DirectoryRequest::AddMaintenance(marks) => {
                (Action::AddMaintenance(marks), Verb::Add, Handling::Leader)
            }
            DirectoryRequest::GetMaintenance(patterns) => (
                Action::GetMaintenance(patterns),
                Verb::Get,
                Handling::AnyReplica,
            ),
            DirectoryRequest::DeleteMaintenance(patterns) => (
                Action::DeleteMaintenance(patterns),
                Verb::Delete,
                Handling::Leader,
            ),
            DirectoryRequest::Info => return Ok(None),
        };
        Ok(Some(Decoded {
            command,
            verb,
            weight,
            handling,
        }))
    }

    fn authorize(context: &Context, action: &Action, request: &Request) -> Result<(), Refusal> {
        match action {
            Action::Get(_) | Action::GetMaintenance(_) => Ok(()),
            Action::Add(Addition { locations, .. }) => {
                let components = locations.iter().map(|location| location.component());
                context.allow(request, Act::Register, components)?;
                check_registration(context, locations, request)
            }
            // Each match or mark is checked once it is known.
            Action::Delete(_)
            | Action::DeleteOwned(..)
            | Action::AddMaintenance(_)
            | Action::DeleteMaintenance(_) => context.allow(request, Act::Register, []),
        }
    }

    async fn execute(&self, action: Action, request: &Request) -> Result<Reply, Refusal> {
        match action {
            Action::Get(patterns) => {
                let listing = search::select(&self.listed, patterns, search::list).await?;
                Ok(Reply::from(listing).repeatable())
            }
            Action::Add(addition) => self.add(addition, request).await,
            Action::Delete(patterns) => Box::pin(self.delete(patterns, request)).await,
            Action::DeleteOwned(patterns, owner) => {
                Box::pin(self.delete_owned(&patterns, owner, request)).await
            }
            Action::AddMaintenance(marks) => {
                Ok(Box::pin(self.add_maintenance(marks, request)).await?.into())
            }
            Action::GetMaintenance(patterns) => {
                Ok(Box::pin(self.get_maintenance(patterns)).await?.into())
            }
            Action::DeleteMaintenance(patterns) => {
                Ok(Box::pin(self.delete_maintenance(patterns, request))
                    .await?
                    .into())
            }
        }
    }

    async fn image(&self) -> Result<Image, Refusal> {
        self.journal.image().await
    }

    fn complete_backup(folder: &Path, _: Attachments<'_>) -> anyhow::Result<String> {
        let mut state = State::default();
        check_folder(folder, Self::NAME, &mut state)?;
        Ok(format!("locations: {}", state.location_count()))
    }

    async fn reconfigure(&self) {
        self.set_static_locations(self.context.leads()).await;
    }

    fn readings(&self) -> Vec<Reading> {
        self.journal.state().readings()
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
