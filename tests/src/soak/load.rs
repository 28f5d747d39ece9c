//! The publishers, subscribers and lease holders of a run.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use sss_wire::{Client, Component, Event, EventFilter, Events, Location, Received, Since};
use tokio::time::{Instant, sleep, sleep_until};

use super::plan::{BALLAST_BYTES, PUBLISHERS, Plan, TICK_BYTES};
use super::tick_checker::{Tick, TickChecker};
use crate::{Cluster, EVENTS, request_with, within};

const HELD_LEASES: u16 = 20;
const LEASE_TTL: Duration = Duration::from_secs(10);
/// Each publisher reports on this many nodes, which bounds the table of latest events.
const NODES: u64 = 50;
const TICKS_PER_VISIT: u64 = 20;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

type Counts = [AtomicU64; PUBLISHERS];

pub(super) struct Load {
    plan: Plan,
    client: Client,
    host: IpAddr,
    /// How many ticks each publisher has begun to send.
    sent: Counts,
    /// How many of them the subscriber that stays has got.
    delivered: Counts,
}

pub(super) struct Figures {
    plan: Plan,
    slowest: Duration,
    received: u64,
    gaps: u64,
}

struct Reader {
    component: Component,
    events: Events,
}

impl Load {
    pub(super) fn new(cluster: &Cluster, plan: Plan) -> Self {
        Self {
            plan,
            client: cluster.client(),
            host: cluster.client_host,
            sent: Counts::default(),
            delivered: Counts::default(),
        }
    }

    pub(super) fn published(&self) -> u64 {
        self.sent.iter().map(|sent| sent.load(SeqCst)).sum()
    }

    pub(super) async fn run(self: Arc<Self>) -> Figures {
        let hold = |port| self.client.hold(location("held", port, LEASE_TTL));
        let leases = join_all((1..=HELD_LEASES).map(hold)).await;
        let stayer = self.join("stayer").await;
        let returner = self.join("returner").await;
        let (slowest, stayed, returned, visited) = tokio::join!(
            self.publish(),
            self.stay(stayer),
            self.leave_and_return(returner),
            self.visit(),
        );
        for lease in leases {
            lease.unwrap().release().await.unwrap();
        }
        Figures {
            plan: self.plan,
            slowest,
            received: stayed.received + returned.received + visited,
            gaps: returned.gaps,
        }
    }

    /// Returns the longest wait for an acknowledgement.
    async fn publish(&self) -> Duration {
        let started = Instant::now();
        let publishers = (0..PUBLISHERS).map(|publisher| self.publish_as(publisher, started));
        let mut slowest = join_all(publishers).await.into_iter().max().unwrap();
        // The last ticks come together, so that every reader finds them all in the cache.
        for publisher in 0..PUBLISHERS {
            slowest = slowest.max(
                self.tick(&self.client, publisher, self.plan.rounds - 1)
                    .await,
            );
        }
        slowest
    }

    async fn publish_as(&self, publisher: usize, started: Instant) -> Duration {
        let plan = &self.plan;
        // With a client of its own, no event shares a request.
        let client = Client::with_wires(self.client.wires().clone());
        let ballast = Event::new(publisher.to_string(), "ballast", "none")
            .with_body("x".repeat(BALLAST_BYTES as usize));
        // The subscriber that stays must lose nothing, however slow the machine is.
        let max_lead = plan.cached_ticks() / 4 / PUBLISHERS as u64;
        let mut ballast_due = 0;
        let mut slowest = Duration::ZERO;
        for number in 0..plan.rounds - 1 {
            let turn = number * PUBLISHERS as u64 + publisher as u64;
            sleep_until(started + plan.duration.mul_f64(turn as f64 / plan.ticks() as f64)).await;
            within(async {
                while self.delivered[publisher].load(SeqCst) + max_lead < number {
                    sleep(POLL_INTERVAL).await;
                }
            })
            .await;
            slowest = slowest.max(self.tick(&client, publisher, number).await);
            ballast_due += plan.ballast_bytes_per_tick();
            while ballast_due >= BALLAST_BYTES {
                client.publish(&ballast).await.unwrap();
                ballast_due -= BALLAST_BYTES;
            }
        }
        slowest
    }

    async fn tick(&self, client: &Client, publisher: usize, number: u64) -> Duration {
        let event = Event::new(
            publisher.to_string(),
            "tick",
            format!("node{}", number % NODES),
        )
        .with_time(number.to_string())
        .with_body("x".repeat(TICK_BYTES as usize));
        self.sent[publisher].store(number + 1, SeqCst);
        let asked = Instant::now();
        client.publish(&event).await.unwrap();
        asked.elapsed()
    }

    async fn stay(&self, mut reader: Reader) -> TickChecker {
        let mut checker = TickChecker::default();
        while !checker.has_reached(self.plan.rounds) {
            reader.read(&mut checker).await;
            assert_eq!(checker.gaps, 0, "a subscriber that kept up has lost events");
            for (publisher, delivered) in self.delivered.iter().enumerate() {
                delivered.store(checker.next(publisher), SeqCst);
            }
        }
        reader.leave_for_good().await;
        checker
    }

    /// Runs the subscriber that is away in turn for a quarter of the cache, and for more than all
    /// of it.
    async fn leave_and_return(&self, mut reader: Reader) -> TickChecker {
        let mut checker = TickChecker::default();
        let cached = self.plan.cached_ticks();
        for absence in [cached / 4, cached * 3 / 2].into_iter().cycle() {
            self.read_ticks(&mut reader, &mut checker, cached / 2).await;
            if checker.has_reached(self.plan.rounds) {
                break;
            }
            reader.events.close().await.unwrap();
            reader.component.shutdown().await.unwrap();
            self.until_published(self.published() + absence).await;
            reader = self.join("returner").await;
            checker.record_return();
        }
        reader.leave_for_good().await;
        assert!(
            checker.gaps > 0,
            "no loss was forced, so none could be reported"
        );
        checker
    }

    /// Each visitor reads a little under a new name, and leaves a lease behind. Returns how much
    /// all have read.
    async fn visit(&self) -> u64 {
        let mut received = 0;
        for visit in 0..self.plan.visits {
            self.until_published(self.plan.ticks() * visit / self.plan.visits)
                .await;
            let name = format!("visitor-{visit}");
            let mut reader = self.join(&name).await;
            let mut checker =
                TickChecker::joining_by(self.sent.each_ref().map(|sent| sent.load(SeqCst)));
            self.read_ticks(&mut reader, &mut checker, TICKS_PER_VISIT)
                .await;
            reader.leave_for_good().await;
            let abandoned = location(&name, 1, Duration::from_secs(1));
            self.client.add_locations(&[abandoned]).await.unwrap();
            received += checker.received;
        }
        received
    }

    /// Reads that many more ticks, or up to the last.
    async fn read_ticks(&self, reader: &mut Reader, checker: &mut TickChecker, ticks: u64) {
        let enough = checker.received + ticks;
        while checker.received < enough && !checker.has_reached(self.plan.rounds) {
            reader.read(checker).await;
        }
    }

    /// Waits without a deadline, since the publishers have their own.
    async fn until_published(&self, ticks: u64) {
        while self.published() < ticks.min(self.plan.ticks()) {
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn join(&self, name: &str) -> Reader {
        let builder = Component::builder(name)
            .client(&self.client)
            .bind((self.host, 0).into())
            .host(self.host.to_string())
            .ttl(LEASE_TTL);
        let component = builder.start().await.unwrap();
        let ticks = [EventFilter::all().msg("tick")];
        let events = component
            .subscribe("ticks", &ticks, Since::Now)
            .await
            .unwrap();
        Reader { component, events }
    }

    /// Checks that a replica's cache has the last ticks, in order and with none missing among them.
    pub(super) fn check_cache(&self, cluster: &Cluster) {
        let fields = [
            ("component", "*"),
            ("msg", "tick"),
            ("time", "*"),
            ("seq", "*"),
        ];
        let mut checker = TickChecker::joining_by([self.plan.rounds; PUBLISHERS]);
        let mut since = "start".to_owned();
        loop {
            let page = cluster.ok(
                EVENTS,
                request_with("get-event", &[("since", &since)], &fields),
            );
            if page.children.is_empty() {
                break;
            }
            for event in &page.children {
                let [seq, publisher, number] =
                    ["seq", "component", "time"].map(|field| &event.attributes[field]);
                checker
                    .record(tick(seq.parse().unwrap(), publisher, number))
                    .unwrap();
            }
            since = page.attributes["cursor"].clone();
        }
        assert!(checker.has_reached(self.plan.rounds), "{checker:?}");
        assert!(
            checker.received > self.plan.cached_ticks() / 4,
            "{checker:?}"
        );
    }
}

impl Reader {
    async fn read(&mut self, checker: &mut TickChecker) {
        match within(self.events.next()).await.unwrap() {
            Received::Event(event) => {
                let tick = tick(
                    event.seq().unwrap(),
                    event.component(),
                    event.time().unwrap(),
                );
                checker.record(tick).unwrap();
            }
            Received::Gap(gap) => checker.record_gap(gap.at_most.expect("the log is never reset")),
        }
    }

    async fn leave_for_good(self) {
        self.events.unsubscribe().await.unwrap();
        self.component.shutdown().await.unwrap();
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            plan,
            slowest,
            received,
            gaps,
        } = self;
        writeln!(
            out,
            "{} lone events, the slowest acknowledged after {slowest:.0?}",
            plan.ticks()
        )?;
        writeln!(
            out,
            "{received} received and checked, and {gaps} losses forced and reported"
        )?;
        writeln!(
            out,
            "{} subscribers came and went, and as many leases ran out",
            plan.visits
        )
    }
}

fn tick(seq: u64, publisher: &str, number: &str) -> Tick {
    Tick {
        seq,
        publisher: publisher.parse().unwrap(),
        number: number.parse().unwrap(),
    }
}

fn location(component: &str, port: u16, ttl: Duration) -> Location {
    let location = Location::new(component, "localhost", port, "basic").unwrap();
    location.with_ttl(ttl).unwrap()
}
