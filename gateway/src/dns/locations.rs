//! A copy of the directory's locations that are up.
//!
//! It always comes from the directory. Events only say which components to ask for again, and the
//! whole list is asked for now and then, so the copy is right even while they are late or missing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use sss_daemon::log::warn_throttled;
use sss_wire::{
    Client, Error, EventFilter, Location, LocationFilter, Paging, SERVICE_DIRECTORY, Since,
};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout_at};

/// With more components to ask for, the whole list is as cheap.
const MAX_CHANGED: usize = 256;
const MIN_REQUEST_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(500);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(30);
/// The whole list is asked for after this many times as long as it took, while events arrive.
const POLL_FACTOR: u32 = 100;
const POLL_FACTOR_WITHOUT_EVENTS: u32 = 4;
/// An event manager that has frozen is noticed after twice this time.
const EVENT_WAIT: Duration = Duration::from_secs(1);

/// The locations of each component.
pub(super) type Components = BTreeMap<String, Arc<[Location]>>;

pub(super) struct Locations {
    components: watch::Sender<Components>,
    /// When the directory last answered.
    updated: Mutex<Instant>,
    changed: Mutex<Changed>,
    wakeup: Notify,
    /// Whether the directory's events are arriving. Without them, the list is polled more often.
    has_events: AtomicBool,
}

/// What to ask the directory for.
#[derive(PartialEq)]
enum Changed {
    These(BTreeSet<String>),
    Everything,
}

impl Default for Locations {
    fn default() -> Self {
        Self {
            components: watch::Sender::default(),
            updated: Instant::now().into(),
            changed: Changed::Everything.into(),
            wakeup: Notify::new(),
            has_events: false.into(),
        }
    }
}

impl Locations {
    /// The receiver sees its first change when the directory first answers.
    pub(super) fn subscribe(&self) -> watch::Receiver<Components> {
        self.components.subscribe()
    }

    pub(super) fn age(&self) -> Duration {
        self.updated.lock().elapsed()
    }

    pub(super) async fn follow(&self, client: &Client) {
        let client = client.with_patience(Duration::ZERO);
        tokio::join!(self.poll_directory(&client), self.watch_events(&client));
    }

    async fn poll_directory(&self, client: &Client) {
        let mut polled = Instant::now();
        let mut poll_time = Duration::ZERO;
        loop {
            let nothing = Changed::These(BTreeSet::new());
            let mut changed = std::mem::replace(&mut *self.changed.lock(), nothing);
            let next_poll = polled + self.poll_interval(poll_time);
            if Instant::now() >= next_poll {
                changed = Changed::Everything;
            }
            if matches!(&changed, Changed::These(names) if names.is_empty()) {
                drop(timeout_at(next_poll, self.wakeup.notified()).await);
                continue;
            }
            let started = Instant::now();
            if let Err(error) = self.ask_for(client, &changed).await {
                warn_throttled!("DNS answers may be out of date: {error}");
                *self.changed.lock() = Changed::Everything;
                sleep(RETRY_INTERVAL).await;
                continue;
            }
            if changed == Changed::Everything {
                polled = Instant::now();
                poll_time = started.elapsed();
            }
            sleep(
                started
                    .elapsed()
                    .clamp(MIN_REQUEST_INTERVAL, MIN_POLL_INTERVAL),
            )
            .await;
        }
    }

    fn poll_interval(&self, poll_time: Duration) -> Duration {
        let factor = if self.has_events.load(Relaxed) {
            POLL_FACTOR
        } else {
            POLL_FACTOR_WITHOUT_EVENTS
        };
        (poll_time * factor).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)
    }

    async fn ask_for(&self, client: &Client, changed: &Changed) -> Result<(), Error> {
        let exactly = |name| LocationFilter::all().component(name).exact();
        let filters = match changed {
            Changed::These(names) => names.iter().map(exactly).collect(),
            Changed::Everything => vec![LocationFilter::all()],
        };
        let mut found = BTreeMap::<String, Vec<Location>>::new();
        for location in client.get_locations(&filters).await? {
            found
                .entry(location.component().into())
                .or_default()
                .push(location);
        }
        *self.updated.lock() = Instant::now();

        let mut components = Components::new();
        if let Changed::These(names) = changed {
            components.clone_from(&self.components.borrow());
            components.retain(|name, _| !names.contains(name));
        }
        components.extend(found.into_iter().map(|(name, all)| (name, all.into())));
        // An empty list must count as the first answer too.
        if components.is_empty() || components != *self.components.borrow() {
            self.components.send_replace(components);
        }
        Ok(())
    }

    async fn watch_events(&self, client: &Client) {
        let client = client.with_timeout(EVENT_WAIT);
        let filters = [EventFilter::all().component(SERVICE_DIRECTORY)];
        let mut paging = Paging::since(Since::Now);
        loop {
            // After a failure or a flood it starts again from the end, and asks for everything.
            let page = client.get_events(&filters, paging).await;
            let page = page.ok().filter(|page| !page.more && page.lost == 0);
            let had_events = self.has_events.swap(page.is_some(), Relaxed);
            let Some(page) = page else {
                self.wakeup.notify_one();
                paging = Paging::since(Since::Now);
                sleep(RETRY_INTERVAL).await;
                continue;
            };
            self.note_changes(page.events.iter().map(|event| event.data()), !had_events);
            paging = Paging::since(Since::Cursor(page.cursor))
                .with_limit(MAX_CHANGED as u64)
                .with_wait(EVENT_WAIT);
        }
    }

    fn note_changes<'a>(&self, components: impl Iterator<Item = &'a str>, has_missed_some: bool) {
        let mut changed = self.changed.lock();
        if let Changed::These(names) = &mut *changed {
            names.extend(components.map(String::from));
            if has_missed_some || names.len() > MAX_CHANGED {
                *changed = Changed::Everything;
            }
        }
        self.wakeup.notify_one();
    }
}
