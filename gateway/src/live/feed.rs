//! One watch on all events, whose newest are kept for every reader to pick its own from.
//!
//! The feed only ever saves work. A reader has its own cursor, and whenever the feed cannot show
//! that it holds all events after that, the reader asks the event manager itself. So a slow reader
//! holds up nobody, and only the event manager decides what is a gap.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use sss_daemon::log::warn_throttled;
use sss_json::event_to_json;
use sss_wire::{Client, Cursor, Error, Event, EventFilter, EventMatcher, Received, Since};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, watch};

use crate::limits::{SMALL_BYTES, text_bytes};
use crate::problem::Problem;

/// The most bytes of events that the feed keeps. Their JSON takes about as much again.
const MAX_BYTES: usize = 32 << 20;
/// A reader looks at so many events before others have their turn.
const MAX_EVENTS_PER_TURN: usize = 4096;
/// A reader takes about this much in a turn, so that ordinary events need no room in the budget.
const BYTES_PER_TURN: usize = SMALL_BYTES / 2;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Feed {
    recent: watch::Sender<Recent>,
    /// Wakes [`Feed::run`] when the first reader comes.
    wanted: Notify,
    permits: Arc<Semaphore>,
}

#[derive(Default)]
struct Recent {
    /// This rises whenever `entries` start anew, since the log may then be another.
    generation: u64,
    /// All events after this cursor are in `entries`. It is `None` while no watch runs.
    start: Option<Cursor>,
    entries: VecDeque<Arc<Entry>>,
    bytes: usize,
}

pub(crate) struct Entry {
    event: Event,
    /// The cursor just after the event.
    pub(crate) cursor: Cursor,
    json: OnceLock<String>,
}

/// One client's view of the feed.
pub(crate) struct Reader {
    recent: watch::Receiver<Recent>,
    generation: u64,
    /// Its cursor and the feed's end, when they were last found to be of different logs.
    last_mismatch: Option<(Cursor, Cursor)>,
    matcher: EventMatcher,
    _permit: OwnedSemaphorePermit,
}

pub(crate) enum FeedRead {
    /// The events that match, which may be none, and the cursor up to which the reader has looked.
    Events(Vec<Arc<Entry>>, Cursor),
    /// The reader must ask the event manager before it goes on.
    Behind,
}

impl Feed {
    pub(crate) fn new(max_readers: usize) -> Self {
        Self {
            recent: watch::Sender::default(),
            wanted: Notify::new(),
            permits: Semaphore::new(max_readers).into(),
        }
    }

    pub(crate) fn readers(&self) -> usize {
        self.recent.receiver_count()
    }

    /// A new reader. Take it before asking the event manager for a first cursor.
    pub(crate) fn reader(&self, matcher: EventMatcher) -> Result<Reader, Problem> {
        let permit = self.permits.clone().try_acquire_owned().map_err(|_| {
            Problem::unavailable("the gateway has as many live streams and waits as it can take")
        })?;
        self.wanted.notify_one();
        Ok(Reader {
            recent: self.recent.subscribe(),
            generation: self.recent.borrow().generation,
            last_mismatch: None,
            matcher,
            _permit: permit,
        })
    }

    /// Watches the event manager for as long as there is a reader.
    pub(crate) async fn run(&self, client: &Client) {
        loop {
            while self.readers() == 0 {
                self.wanted.notified().await;
            }
            let failure = tokio::select! {
                () = self.recent.closed() => None,
                Err(error) = self.follow(client) => Some(error),
            };
            self.recent.send_modify(|recent| recent.restart(None));
            if let Some(error) = failure {
                warn_throttled!("live streams are waiting: {error}");
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn follow(&self, client: &Client) -> Result<(), Error> {
        let mut watch = client.watch(&[EventFilter::all()], Since::Now).await?;
        let start = watch.cursor();
        self.recent
            .send_modify(|recent| recent.restart(Some(start)));
        loop {
            let mut next = Some(watch.next().await?);
            self.recent.send_modify(|recent| {
                while let Some(received) = next {
                    let cursor = watch.cursor();
                    // After a restore, cursors name a new log though the events go on.
                    let follows_on = recent.start.is_some_and(|start| start <= cursor);
                    match received {
                        Received::Event(event) if follows_on => recent.push(event, cursor),
                        _ => recent.restart(Some(cursor)),
                    }
                    next = watch.next_ready();
                }
            });
        }
    }
}

impl Recent {
    fn restart(&mut self, start: Option<Cursor>) {
        *self = Self {
            generation: self.generation + 1,
            start,
            ..Self::default()
        };
    }

    fn push(&mut self, event: Event, cursor: Cursor) {
        let entry = Entry {
            event,
            cursor,
            json: OnceLock::new(),
        };
        self.bytes += entry.size();
        self.entries.push_back(entry.into());
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= oldest.size();
            self.start = Some(oldest.cursor);
        }
    }
}

impl Entry {
    /// The event as JSON, which is written once for all readers.
    pub(crate) fn json(&self) -> &str {
        self.json.get_or_init(|| event_to_json(&self.event))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + text_bytes(&self.event)
    }
}

impl Reader {
    /// Waits until there is something after `cursor`. It is safe to cancel.
    pub(crate) async fn next(&mut self, cursor: Cursor) -> FeedRead {
        tokio::task::yield_now().await;
        loop {
            if let Some(news) = self.try_next(cursor) {
                return news;
            }
            if self.recent.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    fn try_next(&mut self, cursor: Cursor) -> Option<FeedRead> {
        let recent = self.recent.borrow_and_update();
        let start = recent.start?;
        if self.generation != recent.generation {
            self.generation = recent.generation;
            return Some(FeedRead::Behind);
        }
        match start.partial_cmp(&cursor) {
            Some(Ordering::Greater) => return Some(FeedRead::Behind),
            Some(_) => {}
            // The cursors are of different logs. Asking again helps only once either has moved.
            None => {
                let end = recent.entries.back().map_or(start, |entry| entry.cursor);
                let has_moved = self.last_mismatch.replace((cursor, end)) != Some((cursor, end));
                return has_moved.then_some(FeedRead::Behind);
            }
        }
        let is_seen = |entry: &Arc<Entry>| entry.event.seq() <= Some(cursor.seq());
        let unseen = recent
            .entries
            .range(recent.entries.partition_point(is_seen)..);
        let mut found = Vec::new();
        let mut found_bytes = 0;
        let mut end = None;
        for entry in unseen.take(MAX_EVENTS_PER_TURN) {
            end = Some(entry.cursor);
            if self.matcher.matches(&entry.event) {
                found.push(entry.clone());
                found_bytes += entry.size();
            }
            if found_bytes >= BYTES_PER_TURN {
                break;
            }
        }
        Some(FeedRead::Events(found, end?))
    }
}
