//! The event manager as a [`Daemon`]: how it starts and stops, and which code answers each request.
//!
//! `sss-daemon` owns the sockets, and calls `decode`, `authorize` and `execute` for each request.
//! It calls `open` on every replica, and `lead` on the one that becomes the leader. Only the leader
//! delivers events.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use sss_daemon::backup::{Attachments, Image};
use sss_daemon::journal::{Format, Journal, check_folder};
use sss_daemon::{Account, AnsweredBy, Context, Daemon, Decoded, Reading, Verb};
use sss_schemas::pattern::PatternSet;
use sss_schemas::request::{EventRequest, GetEvents};
use sss_schemas::{EVENT_MANAGER, SubscriptionField};
use sss_wire::{Act, Refusal, Reply, Request};

use crate::core::{Core, UNRECORDED_RESTORE_MESSAGE};
use crate::history::{self, BackupCounts, History};
use crate::locator::Locator;
use crate::metrics::readings;
use crate::options::Options;
use crate::planner::{Limits, Planner};
use crate::requests::{self, PublishRequest, SubscribeRequest};
use crate::state::State;
use crate::stored::{CacheLimits, Log, Seq};
use crate::tasks::Archiver;
use crate::{senders, tasks};

/// The event manager.
#[derive(Debug)]
pub struct EventManager {
    context: Context,
    journal: Journal<State>,
    history: Option<Arc<History>>,
    locator: Locator,
    subscriber_timeout: Duration,
    /// The number of the first event since this process started, for the metrics.
    first_seq_of_run: Seq,
}

/// A decoded request to the event manager.
#[derive(Debug)]
pub enum Action {
    Publish(PublishRequest),
    GetEvents(GetEvents),
    Subscribe(SubscribeRequest),
    GetSubscriptions(PatternSet<SubscriptionField>),
    DeleteSubscriptions(PatternSet<SubscriptionField>),
}

impl EventManager {
    /// Counts a request against the quota of the user who sent it. Returns that user's account, or
    /// `None` if no quota applies.
    #[inline]
    fn charge(&self, request: &Request) -> Result<Option<Account>, Refusal> {
        let account = self.context.charge(request)?;
        if account.is_some() && self.journal.format() == Format::FIRST {
            return Err(Refusal::unavailable(
                "the event manager cannot keep users to their quotas until all its replicas are upgraded",
            ));
        }
        Ok(account)
    }
}

impl Daemon for EventManager {
    const NAME: &'static str = EVENT_MANAGER;
    const PROGRAM: &'static str = "sss-event-manager";
    const ABOUT: &'static str =
        "The SSS event manager, which stores events and delivers them to subscribers";
    const EXTENSIONS: &'static [&'static str] = &[
        "syntax", "body", "seq", "received", "echo", "producer", "batch", "since", "limit", "wait",
        "stream", "move", "matching", "lag", "until", "latest", "time",
    ];
    const REGISTERS_ITSELF: bool = true;
    const OUTGOING_PERCENT: usize = 45;

    type Options = Options;
    type Command = Action;

    fn check_options(common: &sss_daemon::Options, own: &Options) -> anyhow::Result<()> {
        if !common.etcd.is_empty() {
            own.warn_if_too_large_for_etcd();
        }
        own.check(common)
    }

    async fn open(context: &Context, options: &Options) -> anyhow::Result<Self> {
        let limits = CacheLimits {
            latest_growth: max_latest_growth(context, options),
            ..options.cache_limits()
        };
        let journal = context.open_journal(new_state(limits)).await?;
        open_history(context, &journal, options).await?;
        context.spawn(tasks::do_deferred_work(context.clone(), journal.clone()));
        context.spawn(tasks::wake_watchers(context.clone(), journal.clone()));
        let first_seq_of_run = journal.state().log().next_seq();
        let history = journal.state().history.clone();
        Ok(Self {
            context: context.clone(),
            journal,
            history,
            locator: Locator::new(context),
            subscriber_timeout: Duration::from_secs(options.subscriber_timeout.get().into()),
            first_seq_of_run,
        })
    }

    async fn lead(&self) {
        let Self {
            context,
            journal,
            locator,
            ..
        } = self;
        tasks::check_origin(context, journal).await;
        journal.state().with_planner(Planner::lead);
        context.spawn(senders::dispatch(context.clone(), journal.clone()));
        context.spawn(tasks::scan(context.clone(), journal.clone()));
        context.spawn(tasks::save_progress_periodically(journal.clone()));
        context.spawn(tasks::recheck_removals(context.clone(), journal.clone()));
        context.spawn(tasks::track_subscribers(
            journal.clone(),
            locator.clone(),
            self.subscriber_timeout,
        ));
    }

    #[inline]
    fn decode(request: &Request) -> Result<Option<Decoded<Action>>, Refusal> {
        let now = jiff::Timestamp::now();
        let decoded = EventRequest::decode(&request.text()?, now)?;
        let weight = decoded.weight();
        let (command, verb) = match decoded {
            EventRequest::AddEvents(add) => {
                let publish = PublishRequest {
                    add,
                    at: now.into(),
                };
                (Action::Publish(publish), Verb::Add)
            }
            EventRequest::GetEvents(get) if get.paging.wait.is_some() => {
                (Action::GetEvents(get), Verb::Wait)
            }
            EventRequest::GetEvents(get) => (Action::GetEvents(get), Verb::Get),
            EventRequest::AddSubscriptions(all) => (
                Action::Subscribe(SubscribeRequest::new(&all)?),
                Verb::Subscription,
            ),
            EventRequest::GetSubscriptions(patterns) => {
                (Action::GetSubscriptions(patterns), Verb::Subscription)
            }
            EventRequest::DeleteSubscriptions(patterns) => {
                (Action::DeleteSubscriptions(patterns), Verb::Subscription)
            }
            EventRequest::Info => return Ok(None),
        };
        let answered_by = match command {
            Action::GetEvents(_) => AnsweredBy::AnyReplica,
            // Only the leader knows how deliveries are going.
            _ => AnsweredBy::Leader,
        };
        Ok(Some(Decoded {
            command,
            verb,
            weight,
            answered_by,
        }))
    }

    #[inline]
    fn authorize(context: &Context, action: &Action, request: &Request) -> Result<(), Refusal> {
        match action {
            Action::Publish(publish) => context.allow(request, Act::Publish, publish.components()),
            Action::Subscribe(subscribe) => {
                context.allow(request, Act::Subscribe, subscribe.subscribers())
            }
            // The subscriber of each match is checked later, once the matches are known.
            Action::DeleteSubscriptions(_) => context.allow(request, Act::Subscribe, []),
            Action::GetEvents(_) | Action::GetSubscriptions(_) => Ok(()),
        }
    }

    async fn execute(&self, action: Action, request: &Request) -> Result<Reply, Refusal> {
        let Self {
            context,
            journal,
            locator,
            ..
        } = self;
        // The futures of the rarer requests are boxed. Otherwise every connection would reserve
        // memory for the largest of them.
        Ok(match action {
            Action::Publish(publish) => {
                let history = self.history.as_deref();
                let account = self.charge(request)?;
                let published = publish.run(journal, history, request, account);
                published.await?.into()
            }
            Action::GetEvents(get) => {
                let page = requests::get_events(context, journal, get, request);
                Reply::from(Box::pin(page).await?).repeatable()
            }
            Action::Subscribe(subscribe) => {
                let account = self.charge(request)?;
                let subscribed = subscribe.run(context, journal, locator, account);
                Box::pin(subscribed).await?.into()
            }
            Action::GetSubscriptions(patterns) => {
                let listing = requests::get_subscriptions(context, journal, patterns);
                Reply::from(Box::pin(listing).await?).repeatable()
            }
            Action::DeleteSubscriptions(patterns) => {
                let removed = requests::delete_subscriptions(context, journal, patterns, request);
                Box::pin(removed).await?.into()
            }
        })
    }

    async fn image(&self) -> Result<Image, Refusal> {
        self.journal.image().await
    }

    fn complete_backup(folder: &Path, attachments: Attachments<'_>) -> anyhow::Result<String> {
        let BackupCounts { archived, missing } = history::write_attachments(folder, attachments)?;
        // Read the backup back to check it. A cache of one event keeps the memory for that small.
        let mut state = new_state(CacheLimits::of(1, usize::MAX));
        check_folder(folder, Self::NAME, &mut state)?;
        let subscriptions = state.core().stored.tables().subscription_count();
        let last = state.log().next_seq() - 1;
        let mut contents = format!(
            "subscriptions: {subscriptions}; last event: {last}; in the history: {archived}"
        );
        if missing > 0 {
            contents += &format!("; unreadable, and left out: {missing}");
        }
        Ok(contents)
    }

    /// Looks up the subscribers that the configuration lists, since their locations may have
    /// changed.
    async fn reconfigure(&self) {
        let config = self.context.client().wires().config();
        self.journal.state().with_planner(|planner, stored| {
            for location in config.locations() {
                planner.request_lookup(stored, location.component());
            }
        });
    }

    fn readings(&self) -> Vec<Reading> {
        readings(&self.journal.state(), self.first_seq_of_run)
    }

    fn fault(&self) -> Option<String> {
        let may_be_restored = self.journal.state().core().may_be_restored;
        if let Some(fault) = self.journal.fault() {
            return Some(fault);
        }
        if may_be_restored {
            return Some(UNRECORDED_RESTORE_MESSAGE.to_owned());
        }
        self.history.as_ref()?.fault.lock().clone()
    }

    async fn close(&self) {
        if self.context.leads() {
            if let Err(refusal) = tasks::save_all_progress(&self.journal).await {
                tracing::warn!(
                    "the latest deliveries will be repeated after the next start: {refusal}"
                );
            }
            tasks::renew_origin(&self.journal).await;
        }
        self.journal.close().await;
    }
}

fn new_state(limits: CacheLimits) -> State {
    let log = Log::new(rand::random(), limits);
    let planner = Planner::new(Limits::default(), rand::random());
    State::new(Core::new(log, planner))
}

/// By how many bytes the table of latest events may grow during this run.
///
/// An operator whose disk is full restarts the daemon with a smaller cache. If everything that then
/// leaves the cache went into that table, the snapshot that is to free the disk would not fit on
/// it.
fn max_latest_growth(context: &Context, options: &Options) -> usize {
    /// The disk space that the store keeps in reserve is enough for this much.
    const MIN_BYTES: usize = 1 << 20;
    let Some(free) = context.free_disk_bytes() else {
        return usize::MAX;
    };
    let room = usize::try_from(free / 4).map_or(usize::MAX, |room| room.max(MIN_BYTES));
    if room < options.latest_bytes {
        tracing::warn!(
            "the disk is nearly full, so until the next start the latest events grow by at most {room} bytes"
        );
    }
    room
}

/// Opens the history and starts the task that writes it, or removes a history that is no longer
/// wanted. The journal must be open first, because its lock protects the whole state folder.
async fn open_history(
    context: &Context,
    journal: &Journal<State>,
    options: &Options,
) -> anyhow::Result<()> {
    let Some(folder) = context.state_folder()? else {
        return Ok(());
    };
    let journal = journal.clone();
    let retention = options.retention();
    let open = move || match retention {
        Some(retention) => Archiver::open(journal, &folder, retention).map(Some),
        None => history::remove_history(&folder)
            .with_context(|| format!("cannot remove the history in {}", folder.display()))
            .map(|()| None),
    };
    if let Some(archiver) = tokio::task::spawn_blocking(open).await?? {
        context.spawn(archiver.run());
    }
    Ok(())
}
