//! Keeping a replica's state and role up to date.
//!
//! A watch on the head only wakes the follower. Entries are read by position, so a watch that falls
//! behind, or is cancelled by a compaction, loses nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use etcd_client::{KeyValue, WatchOptions};
use sss_wire::Location;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::compacting::Upkeep;
use super::election::Candidate;
use super::history::History;
use super::layout::{Head, NOW, Needless, read_snapshot_mark};
use super::members::Failure;
use super::reading::Outline;
use super::remote::Remote;
use super::store::EtcdStore;
use super::upgrade;
use super::writing::Writer;
use crate::Options;
use crate::journal::committer::{self, Job, Opened};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::journal::handle::{self, Committing, Journal};
use crate::journal::machine::Machine;
use crate::journal::origin::Origins;
use crate::journal::replay::Replay;
use crate::metrics::Syncs;
use crate::replica::{HOLD_TIME, ReplicaState, Role, TOUCH_TIME, View};
use sss_wire::wire::Wires;

/// It asks this often even if nothing wakes it.
const POLL_PAUSE: Duration = Duration::from_millis(500);
/// Under steady writes it reads many groups at once, which spares etcd. A client's read does not wait for this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
/// Requests that waited in its sockets while a follower was frozen have been given up, and are refused in this time.
const SETTLING_TIME: Duration = Duration::from_millis(400);

/// The daemon that takes part in a journal.
pub(crate) struct Participant {
    pub(crate) component: &'static str,
    pub(crate) options: Arc<Options>,
    pub(crate) wires: Wires,
    pub(crate) own_locations: Arc<[Location]>,
    pub(crate) replica: Arc<ReplicaState>,
    pub(crate) syncs: Syncs,
    pub(crate) compaction_failures: Arc<AtomicU64>,
}

impl Participant {
    /// The locations of all replicas, as the configuration has them now.
    fn configured(&self) -> Vec<Location> {
        self.wires
            .config()
            .locations_of(self.component)
            .cloned()
            .collect()
    }
}

pub(super) struct Follower<M: Machine> {
    remote: Remote,
    journal: Journal<M>,
    replica: Arc<ReplicaState>,
    participant: Participant,
    candidate: Candidate,
    /// The runtime that serves requests.
    serving: Handle,
}

/// How far it has got.
struct Progress<M: Machine> {
    replay: Replay<M>,
    /// The last entry that it loaded, before it began to follow.
    loaded: Position,
    leadership: Option<Leadership>,
}

#[derive(Clone, Copy)]
struct Leadership {
    /// The revision of its candidacy.
    term: i64,
    since: Instant,
}

impl<M: Machine> Follower<M> {
    /// Call this on the runtime that serves requests.
    pub(super) fn new(remote: Remote, journal: Journal<M>, participant: Participant) -> Self {
        Self {
            remote,
            journal,
            replica: participant.replica.clone(),
            candidate: Candidate {
                description: upgrade::describe(
                    &participant.own_locations,
                    &participant.configured(),
                ),
                lease: 0.into(),
            },
            participant,
            serving: Handle::current(),
        }
    }

    /// Runs until it is asked to retire, or its state is of no more use.
    pub(super) async fn run(self, replay: Replay<M>) {
        let wakeup = Notify::new();
        let _ends = self.replica.ended.clone().drop_guard();
        tokio::select! {
            () = self.replica.retiring.cancelled() => {}
            () = self.candidate.stand(&self.remote) => {}
            () = self.wake_on_changes(&wakeup) => {}
            Err(cause) = self.follow(replay, &wakeup) => tracing::warn!("loading the state again: {cause:#}"),
        }
        self.replica.retiring.cancel();
        self.replica
            .view
            .send_modify(|view| view.problem = Some("this replica is loading its state".into()));
        self.candidate.withdraw(&self.remote).await;
    }

    async fn follow(&self, replay: Replay<M>, wakeup: &Notify) -> Result<()> {
        let mut progress = Progress {
            loaded: replay.last,
            replay,
            leadership: None,
        };
        let mut touched = Instant::now();
        let mut settled = Instant::now();
        loop {
            let read_number = self.replica.last_read.load(SeqCst);
            let asked = Instant::now();
            let is_follower = progress.leadership.is_none();
            let mut step = Box::pin(self.step(&mut progress));
            // A step that is slow is not cut short, but it must not hide that touch is lost.
            let stepped = match timeout(
                TOUCH_TIME.saturating_sub(touched.elapsed()).max(POLL_PAUSE),
                &mut step,
            )
            .await
            {
                Ok(stepped) => stepped,
                Err(_) => {
                    self.lose_touch("etcd does not answer")?;
                    step.await
                }
            };
            match stepped {
                Ok(leader) => {
                    if std::mem::replace(&mut touched, asked).elapsed() >= HOLD_TIME && is_follower
                    {
                        settled = Instant::now() + SETTLING_TIME;
                    }
                    let problem = (Instant::now() < settled)
                        .then(|| "this replica has just been out of touch".into());
                    self.replica
                        .view
                        .send_if_modified(|view| update(view, read_number, asked, problem, leader));
                }
                Err(error) if error.is::<Failure>() => {
                    if touched.elapsed() >= TOUCH_TIME {
                        self.lose_touch(&error.to_string())?;
                    }
                    sleep(POLL_PAUSE / 10).await;
                    continue;
                }
                Err(error) => return Err(error),
            }
            let woken = async {
                sleep_until(asked + SHORTEST_PAUSE).await;
                wakeup.notified().await;
            };
            tokio::select! {
                () = woken => {}
                () = self.replica.read_waiting.notified() => {}
                () = sleep(POLL_PAUSE) => {}
            }
        }
    }

    /// A leader steps down, since another may be delivering events by now.
    fn lose_touch(&self, cause: &str) -> Result<()> {
        let problem = format!("this replica has lost touch: {cause}");
        ensure!(self.replica.view.borrow().role == Role::Follower, problem);
        sss_net::warn_throttled!("{problem}");
        self.replica
            .view
            .send_modify(|view| view.problem = Some(problem));
        Ok(())
    }

    /// Brings the state up to the head, and returns where the leader listens.
    async fn step(&self, progress: &mut Progress<M>) -> Result<Arc<[Location]>> {
        let outline = self.remote.outline(Duration::ZERO).await?;
        let head = outline.head.context("the journal has vanished from etcd")?;
        let own = outline
            .leader
            .as_ref()
            .filter(|leader| leader.lease() == self.candidate.lease.load(SeqCst));
        if let Some(Leadership { term, since }) = progress.leadership {
            ensure!(
                own.is_some_and(|own| own.create_revision() == term),
                "it no longer leads"
            );
            self.upgrade_if_safe(&outline, since);
            drop(
                self.journal
                    .shared
                    .applied
                    .subscribe()
                    .wait_for(|applied| *applied >= head.extent.last)
                    .await,
            );
        } else {
            ensure!(
                head.extent.last >= progress.replay.last,
                "etcd has gone back to an earlier state"
            );
            self.journal.shared.format.send_replace(head.format);
            let replay = &mut progress.replay;
            let wanted = replay.last + 1..head.extent.last + 1;
            let apply = |page: Vec<Entry>| {
                for entry in &page {
                    let items = replay.read(entry).map_err(|cause| anyhow!(cause))?;
                    let applied = replay.apply_items(&mut self.journal.state(), items);
                    applied.map_err(|cause| anyhow!(cause))?;
                }
                Ok(())
            };
            match self
                .remote
                .read(wanted, outline.revision, TOUCH_TIME, apply)
                .await
            {
                // It must not keep the others from leading.
                Err(error) if own.is_some() => bail!("it is elected, and cannot catch up: {error}"),
                read => read?,
            }
            ensure!(
                progress.replay.last == head.extent.last,
                "it has fallen behind what etcd still holds"
            );
            if let Some(own) = own {
                self.take_over(&outline, head, own.clone(), progress)
                    .await?;
                progress.leadership = Some(Leadership {
                    term: own.create_revision(),
                    since: Instant::now(),
                });
            }
        }
        let description = outline
            .leader
            .as_ref()
            .and_then(|leader| leader.value_str().ok());
        let leader: Arc<[Location]> =
            upgrade::locations_in(description.unwrap_or_default()).collect();
        // After a quick restart, etcd names its own predecessor for a while.
        if own.is_none() && leader == self.participant.own_locations {
            return Ok(Arc::default());
        }
        Ok(leader)
    }

    fn upgrade_if_safe(&self, outline: &Outline, leads_since: Instant) {
        let candidates = outline.candidates.iter().map(String::as_str);
        if self.journal.format() < Format::CURRENT
            && upgrade::all_are_new(
                candidates,
                self.participant.configured().len(),
                leads_since.elapsed(),
            )
            && let Some(committing) = self.journal.committing()
        {
            drop(committing.jobs.try_send(Job::Upgrade));
        }
    }

    async fn take_over(
        &self,
        outline: &Outline,
        head: Head,
        candidacy: KeyValue,
        progress: &mut Progress<M>,
    ) -> Result<()> {
        let origins = Origins::Etcd(self.remote.origin().await);
        let (snapshot_at, snapshot_bytes) = read_snapshot_mark(outline.snapshot.as_ref())?;
        let bytes_since = if snapshot_at == head.extent.snapshot_at {
            head.extent.bytes_since
        } else {
            0
        };
        let extent = Extent {
            last: head.extent.last,
            snapshot_at,
            snapshot_bytes,
            bytes_since,
        };
        let history = History {
            compaction: self.participant.options.etcd_compaction,
            failures: self.participant.compaction_failures.clone(),
        };
        let needless = Needless::read(outline.needless.as_ref(), snapshot_at);
        // The cache's limits change only with a restart of all, so a failover need not wait for room.
        let is_first_to_write = progress.loaded == extent.last;
        let store = EtcdStore {
            writer: Writer::new(self.remote.clone(), candidacy, head),
            compactor: Upkeep::new(history, needless, outline.revision, is_first_to_write),
            runtime: Handle::current(),
            step_down: self.replica.retiring.clone(),
        };
        self.journal.shared.applied.send_replace(extent.last);
        let _serving = self.serving.enter();
        let opened = Opened {
            store,
            extent,
            unfinished: progress.replay.take_unfinished(),
        };
        let syncs = self.participant.syncs.clone();
        let jobs = committer::start(self.journal.shared.clone(), opened, syncs)?;
        let handle::Writer::Store(slot) = &*self.journal.writer else {
            bail!("its journal stores nothing");
        };
        ensure!(
            slot.set(Committing { jobs, origins }).is_ok(),
            "it has led before"
        );
        self.replica
            .view
            .send_modify(|view| view.role = Role::Elected);
        Ok(())
    }

    /// A leader has no use for it.
    async fn wake_on_changes(&self, wakeup: &Notify) {
        let mut turns = self.remote.members.turn.subscribe();
        let watch = || async {
            let (now, all) = (
                self.remote.layout.key(NOW),
                WatchOptions::new().with_prefix(),
            );
            let mut changes = self.remote.members.client().watch(now, Some(all)).await?;
            while changes
                .message()
                .await?
                .is_some_and(|change| !change.canceled())
                && self.replica.view.borrow().role == Role::Follower
            {
                wakeup.notify_one();
            }
            anyhow::Ok(())
        };
        while self.replica.view.borrow().role == Role::Follower {
            tokio::select! {
                _ = watch() => sleep(POLL_PAUSE).await,
                _ = turns.changed() => {}
            }
        }
        std::future::pending().await
    }
}

/// Says whether anything has changed.
fn update(
    view: &mut View,
    read_number: u64,
    touched: Instant,
    problem: Option<String>,
    leader: Arc<[Location]>,
) -> bool {
    let has_changed =
        view.current_for != read_number || view.problem != problem || view.leader != leader;
    view.current_for = read_number;
    view.touched = Some(touched);
    view.problem = problem;
    view.leader = leader;
    has_changed
}
