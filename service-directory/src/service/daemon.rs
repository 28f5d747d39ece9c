//! The directory as a [`Daemon`]: how it starts, takes the lead, and dispatches requests.

use std::path::Path;

use sss_daemon::backup::{Attachments, Image};
use sss_daemon::journal::check_folder;
use sss_daemon::{Context, Daemon, Decoded, Micros, Reading, search};
use sss_schemas::SERVICE_DIRECTORY;
use sss_wire::{Act, Refusal, Reply, Request};

use super::ServiceDirectory;
use super::action::{Action, Addition};
use super::credentials::check_registration;
use crate::listing::LocationSource;
use crate::options::IgnoredOptions;
use crate::state::{Command, State, Totals};
use crate::tasks;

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
        // Replaying the journal has counted what happened before this start.
        journal.state().totals = Totals::default();
        journal
            .state()
            .set_configured(context.client().wires().config().locations());
        Ok(Self {
            context: context.clone(),
            all_locations: LocationSource {
                journal: journal.clone(),
                includes_static: true,
            },
            editing_marks: tokio::sync::Mutex::default(),
            journal,
        })
    }

    /// A follower's lease clock has stood still, so every lease has a whole term from now.
    async fn lead(&self) {
        self.load_static_locations(true).await;
        let context = &self.context;
        let journal = &self.journal;
        context.spawn(tasks::keep_marks_applied(context.clone(), journal.clone()));
        context.spawn(tasks::expire_leases(journal.clone()));
        context.spawn(tasks::relay_changes(
            journal.clone(),
            context.client().clone(),
        ));
    }

    fn decode(request: &Request) -> Result<Option<Decoded<Action>>, Refusal> {
        Action::decode(request)
    }

    fn authorize(context: &Context, action: &Action, request: &Request) -> Result<(), Refusal> {
        match action {
            Action::Get(_) | Action::GetMaintenance(_) => Ok(()),
            Action::Add(Addition { locations, .. }) => {
                let components = locations.iter().map(|location| location.component());
                context.allow(request, Act::Register, components)?;
                check_registration(context, locations, request)
            }
            // The names are not known yet, so each match or mark is checked during execution.
            Action::Delete(_)
            | Action::DeleteOwned(..)
            | Action::AddMaintenance(_)
            | Action::DeleteMaintenance(_) => context.allow(request, Act::Register, []),
        }
    }

    /// The rarer actions are boxed, which keeps the future of a look-up or a renewal small.
    async fn execute(&self, action: Action, request: &Request) -> Result<Reply, Refusal> {
        match action {
            Action::Get(patterns) => {
                let listing = search::select(&self.all_locations, patterns, search::list).await?;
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
            Action::DeleteMaintenance(selectors) => {
                Ok(Box::pin(self.delete_maintenance(selectors, request))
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
        self.load_static_locations(self.context.leads()).await;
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

impl ServiceDirectory {
    /// Takes the static locations from the configuration. The leader also removes the registered
    /// locations that have become static.
    async fn load_static_locations(&self, is_leader: bool) {
        let config = self.context.client().wires().config();
        let locations = self.journal.state().set_configured(config.locations());
        if !is_leader {
            return;
        }
        let at = Micros::now();
        if let Err(refusal) = self.journal.submit(Command::Remove { locations, at }).await {
            tracing::warn!("locations that have become static are listed twice: {refusal}");
        }
    }
}
