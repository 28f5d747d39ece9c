//! How long the slowest synced events take at a fixed rate, beside a client that reads all it can.
//!
//! Events become due by the clock, whether or not earlier ones have been answered. So a stall
//! counts for every event that it holds up, and not only for those that were under way.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::sync::Semaphore;
use tokio::time::{interval, timeout};

use crate::connection::Connection;
use crate::deployment::Role;
use crate::load::{Load, open_connection, run_all};
use crate::number::grouped;
use crate::peers::{EventStore, JetStream, REDIS, Sss, VALKEY};
use crate::{Settings, measure};

pub(crate) const NAME: &str = "tails";

const STORES: [&dyn EventStore; 4] = [&Sss("basic"), &REDIS, &VALKEY, &JetStream];
/// Events a second.
const RATES: [usize; 2] = [1000, 10_000];
const TICKS_PER_SECOND: usize = 1000;
const TEXT_BYTES: usize = 1024;
const PUBLISHERS: usize = 128;
/// The reader asks for this many events at a time.
const PAGE: usize = 1000;
/// A round lasts this many times as long as one of a rate, since a tail needs many events.
const LENGTH_FACTOR: u32 = 3;
/// A system that needs more than this after the last event was due has not kept up.
const GRACE: Duration = Duration::from_secs(1);

/// The rounds of one system at one rate, together.
#[derive(Default)]
struct Tail {
    waits: Vec<Duration>,
    events_read: usize,
    time_reading: Duration,
    has_fallen_behind: bool,
}

/// The table of their percentiles, in Markdown.
pub(crate) fn run(settings: &Settings) -> Result<String> {
    let mut table = String::from(
        "\n| Synced events of 1 KB beside a heavy reader | Median | 99th percentile | 99.9th percentile | Events read a second |\n|---|--:|--:|--:|--:|\n",
    );
    let installed = STORES.iter().filter(|store| store.version().is_some());
    for rate in RATES {
        eprintln!("{NAME} at {rate} a second ...");
        let mut tails: Vec<_> = installed
            .clone()
            .map(|store| (*store, Tail::default()))
            .collect();
        for _ in 0..settings.rounds {
            for (store, tail) in &mut tails {
                measure(tail.add_round(*store, rate, LENGTH_FACTOR * settings.duration()))
                    .with_context(|| format!("{} failed", store.name()))?;
            }
        }
        for (store, tail) in tails {
            let what = format!("{} at {} a second", store.name(), grouped(rate as f64));
            let row = format!("| {what} | {} |\n", tail.into_cells().join(" | "));
            eprint!("  {row}");
            table += &row;
        }
    }
    Ok(table)
}

impl Tail {
    async fn add_round(
        &mut self,
        store: &'static dyn EventStore,
        rate: usize,
        duration: Duration,
    ) -> Result<()> {
        let load = Load::start(store, true).await?;
        let text = "x".repeat(TEXT_BYTES);
        let mut publishers = load.connect_many(Role::Events, PUBLISHERS).await?;
        let fill_page = async |(client, connection): &mut (usize, Connection)| {
            for _ in 0..PAGE.div_ceil(PUBLISHERS) {
                connection.ask(&store.store(*client, &text)).await?;
            }
            Ok(())
        };
        run_all(publishers.iter_mut().map(fill_page)).await?;

        let (reader, _) = load.connect(Role::Events).await?;
        let port = load.deployment.port(Role::Events);
        let started = Instant::now();
        let stop = Arc::new(AtomicBool::new(false));
        let reading = std::thread::spawn({
            let stop = stop.clone();
            move || sss_daemon::run(read_until(&stop, store, port, reader))?
        });
        let publishing = publish_at(rate, duration, store, &text, publishers);
        let published = timeout(duration + GRACE, publishing).await;
        stop.store(true, Relaxed);
        self.events_read += reading
            .join()
            .map_err(|_| anyhow!("the reader has panicked"))??;
        self.time_reading += started.elapsed();
        match published {
            Ok(waits) => self.waits.extend(waits?),
            Err(_) => self.has_fallen_behind = true,
        }
        Ok(())
    }

    fn into_cells(mut self) -> [String; 4] {
        let read = grouped(self.events_read as f64 / self.time_reading.as_secs_f64());
        if self.has_fallen_behind {
            return ["falls behind".into(), String::new(), String::new(), read];
        }
        self.waits.sort();
        let percentile = |per_mille: usize| {
            let wait = self.waits[self.waits.len() * per_mille / 1000];
            format!("{:.1} ms", wait.as_secs_f64() * 1e3)
        };
        [percentile(500), percentile(990), percentile(999), read]
    }
}

/// Returns how long each event took from being due to its acknowledgement.
async fn publish_at(
    rate: usize,
    duration: Duration,
    store: &dyn EventStore,
    text: &str,
    publishers: Vec<(usize, Connection)>,
) -> Result<Vec<Duration>> {
    let due_since = RefCell::new(VecDeque::new());
    let due = Semaphore::new(0);
    let keep_time = async {
        let tick = Duration::from_secs(1) / TICKS_PER_SECOND as u32;
        let mut clock = interval(tick);
        for _ in 0..duration.div_duration_f64(tick) as usize {
            clock.tick().await;
            let count = rate / TICKS_PER_SECOND;
            due_since
                .borrow_mut()
                .extend(std::iter::repeat_n(Instant::now(), count));
            due.add_permits(count);
        }
        // Each publisher then finds that nothing is left.
        due.add_permits(PUBLISHERS);
    };
    let publish = async |(client, mut connection): (usize, Connection)| {
        let exchange = store.store(client, text);
        let mut waits = Vec::new();
        loop {
            due.acquire().await?.forget();
            let Some(since) = due_since.borrow_mut().pop_front() else {
                return Ok(waits);
            };
            connection.ask(&exchange).await?;
            waits.push(since.elapsed());
        }
    };
    let ((), waits) = tokio::join!(keep_time, run_all(publishers.into_iter().map(publish)));
    Ok(waits?.concat())
}

/// Returns how many events it has read. It has a thread of its own, so that it delays no publisher.
async fn read_until(
    stop: &AtomicBool,
    store: &dyn EventStore,
    port: u16,
    client: usize,
) -> Result<usize> {
    let mut connection = open_connection(store, port, client).await?;
    let page = store.read_oldest(client, PAGE);
    let mut events = 0;
    while !stop.load(Relaxed) {
        timeout(10 * GRACE, connection.ask(&page)).await??;
        ensure!(
            connection.received.len() > PAGE * TEXT_BYTES,
            "a page of events is short"
        );
        events += PAGE;
    }
    Ok(events)
}
