//! The task that keeps a replica's state and role up to date.
//!
//! It runs from the loading of the state until the replica steps down or stops. As a follower it
//! applies new entries. Once elected it starts the committer, and from then on only checks that it
//! still leads. It reports all this in the [`ReplicaState`], by which requests are routed.
//!
//! A watch on the head only wakes the task. Entries are read by position, so a watch that falls
//! behind, or is cancelled by a compaction, loses nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use etcd_client::{KeyValue, WatchOptions};
use sss_wire::Location;
use sss_wire::wire::Wires;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::CallError;
use super::compaction::EtcdCompactor;
use super::election::Candidate;
use super::history::HistoryCompactor;
use super::layout::{Head, NOW_PREFIX, NeedlessBefore, read_snapshot_mark};
use super::read::Summary;
use super::remote::RemoteJournal;
use super::store::EtcdStore;
use super::upgrade;
use super::writer::FencedWriter;
use crate::Options;
use crate::journal::committer::{self, Job, OpenedStore};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::journal::handle::{Backend, CommitterHandle, Journal};
use crate::journal::machine::Machine;
use crate::journal::origin::OriginProbe;
use crate::journal::replay::Replay;
use crate::metrics::JournalMetrics;
use crate::replica::{CONTACT_TIMEOUT, MAX_HOLD_TIME, ReplicaState, ReplicaStatus, Role};

/// The task reads from etcd this often even if nothing wakes it.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Under steady writes, this makes a follower read many groups at once, which spares etcd. A
/// client's read does not wait for it.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(25);
/// A follower that was frozen refuses requests for this long afterwards. Those that waited in its
/// sockets have been given up by their clients, and must not be forwarded.
const SETTLING_TIME: Duration = Duration::from_millis(400);

/// What the journal needs to know of the replica that opens it.
pub(crate) struct ReplicaSetup {
    pub(crate) component: &'static str,
    pub(crate) options: Arc<Options>,
    pub(crate) wires: Wires,
    pub(crate) own_locations: Arc<[Location]>,
    pub(crate) replica: Arc<ReplicaState>,
    pub(crate) metrics: JournalMetrics,
    pub(crate) compaction_failures: Arc<AtomicU64>,
}

impl ReplicaSetup {
    /// The locations of all replicas, as the configuration has them now.
    fn configured_locations(&self) -> Vec<Location> {
        self.wires
            .config()
            .locations_of(self.component)
            .cloned()
            .collect()
    }
}

pub(super) struct ReplicaTask<M: Machine> {
    remote: RemoteJournal,
    journal: Journal<M>,
    replica: Arc<ReplicaState>,
    setup: ReplicaSetup,
    candidate: Candidate,
    /// The runtime that serves requests.
    serving_runtime: Handle,
}

/// How far the task has got.
struct TaskProgress<M: Machine> {
    replay: Replay<M>,
    /// The last entry that it loaded, before it began to follow.
    loaded: Position,
    leadership: Option<Leadership>,
}

#[derive(Clone, Copy)]
struct Leadership {
    /// The revision at which its key entered the election.
    term: i64,
    since: Instant,
}

impl<M: Machine> ReplicaTask<M> {
    /// Call this on the runtime that serves requests.
    pub(super) fn new(remote: RemoteJournal, journal: Journal<M>, setup: ReplicaSetup) -> Self {
        Self {
            remote,
            journal,
            replica: setup.replica.clone(),
            candidate: Candidate {
                description: upgrade::describe(&setup.own_locations, &setup.configured_locations()),
                lease: 0.into(),
            },
            setup,
            serving_runtime: Handle::current(),
        }
    }

    /// Runs until the replica is asked to step down, or its state can no longer be used.
    pub(super) async fn run(self, replay: Replay<M>) {
        let wakeup = Notify::new();
        let _report_stop = self.replica.stopped.clone().drop_guard();
        tokio::select! {
            () = self.replica.stop_requested.cancelled() => {}
            () = self.candidate.stay_in_election(&self.remote) => {}
            () = self.wake_on_changes(&wakeup) => {}
            Err(cause) = self.follow(replay, &wakeup) => {
                tracing::warn!("loading the state again: {cause:#}");
            }
        }
        self.replica.stop_requested.cancel();
        self.replica.status.send_modify(|status| {
            status.problem = Some("this replica is loading its state".into())
        });
        self.candidate.withdraw(&self.remote).await;
    }

    /// Catches up with etcd again and again. It returns only if the state must be loaded anew.
    async fn follow(&self, replay: Replay<M>, wakeup: &Notify) -> Result<()> {
        let mut progress = TaskProgress {
            loaded: replay.last,
            replay,
            leadership: None,
        };
        let mut last_contact = Instant::now();
        let mut settled_at = Instant::now();
        loop {
            let read_number = self.replica.last_read.load(SeqCst);
            let asked_at = Instant::now();
            let is_follower = progress.leadership.is_none();
            let mut catch_up = Box::pin(self.catch_up(&mut progress));
            // A slow read is not cut short, but it must not hide that contact is lost.
            let time_left = CONTACT_TIMEOUT
                .saturating_sub(last_contact.elapsed())
                .max(POLL_INTERVAL);
            let outcome = match timeout(time_left, &mut catch_up).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    self.report_lost_contact("etcd does not answer")?;
                    catch_up.await
                }
            };
            match outcome {
                Ok(leader) => {
                    if is_follower && last_contact.elapsed() >= MAX_HOLD_TIME {
                        settled_at = Instant::now() + SETTLING_TIME;
                    }
                    last_contact = asked_at;
                    let problem = (Instant::now() < settled_at)
                        .then(|| "this replica has just been out of touch".into());
                    self.replica.status.send_if_modified(|status| {
                        record_contact(status, read_number, asked_at, problem, leader)
                    });
                }
                Err(error) if error.is::<CallError>() => {
                    if last_contact.elapsed() >= CONTACT_TIMEOUT {
                        self.report_lost_contact(&error.to_string())?;
                    }
                    sleep(POLL_INTERVAL / 10).await;
                    continue;
                }
                Err(error) => return Err(error),
            }
            let woken = async {
                sleep_until(asked_at + MIN_POLL_INTERVAL).await;
                wakeup.notified().await;
            };
            tokio::select! {
                () = woken => {}
                () = self.replica.read_waiting.notified() => {}
                () = sleep(POLL_INTERVAL) => {}
            }
        }
    }

    /// Reports that etcd is out of reach. For a leader that is an error, which makes it step down,
    /// since another may be delivering events by now.
    fn report_lost_contact(&self, cause: &str) -> Result<()> {
        let problem = format!("this replica has lost touch: {cause}");
        ensure!(self.replica.status.borrow().role == Role::Follower, problem);
        sss_net::warn_throttled!("{problem}");
        self.replica
            .status
            .send_modify(|status| status.problem = Some(problem));
        Ok(())
    }

    /// Brings the state up to the head, and returns where the leader listens.
    async fn catch_up(&self, progress: &mut TaskProgress<M>) -> Result<Arc<[Location]>> {
        let summary = self.remote.summary(Duration::ZERO).await?;
        let head = summary.head.context("the journal has vanished from etcd")?;
        let own_key = summary
            .leader
            .as_ref()
            .filter(|leader| leader.lease() == self.candidate.lease.load(SeqCst));
        if let Some(Leadership { term, since }) = progress.leadership {
            ensure!(
                own_key.is_some_and(|own_key| own_key.create_revision() == term),
                "it no longer leads"
            );
            self.upgrade_if_safe(&summary, since);
            // The committer may have stored a group that it has yet to apply.
            let mut applied = self.journal.shared.applied.subscribe();
            let has_head = |applied: &Position| *applied >= head.extent.last;
            drop(applied.wait_for(has_head).await);
        } else {
            ensure!(
                head.extent.last >= progress.replay.last,
                "etcd has gone back to an earlier state"
            );
            self.journal.shared.format.send_replace(head.format);
            let applying = self.apply_new_entries(&mut progress.replay, head, summary.revision);
            match applying.await {
                // Retrying would keep the other replicas from leading.
                Err(error) if own_key.is_some() => {
                    bail!("it is elected, and cannot catch up: {error}")
                }
                applied => applied?,
            }
            ensure!(
                progress.replay.last == head.extent.last,
                "it has fallen behind what etcd still holds"
            );
            if let Some(own_key) = own_key {
                self.take_over(&summary, head, own_key.clone(), progress)
                    .await?;
                progress.leadership = Some(Leadership {
                    term: own_key.create_revision(),
                    since: Instant::now(),
                });
            }
        }
        let description = summary
            .leader
            .as_ref()
            .and_then(|leader| leader.value_str().ok());
        let leader: Arc<[Location]> =
            upgrade::locations_in(description.unwrap_or_default()).collect();
        // After a quick restart, this replica's earlier key leads until its lease runs out.
        if own_key.is_none() && leader == self.setup.own_locations {
            return Ok(Arc::default());
        }
        Ok(leader)
    }

    /// Applies the entries up to `head`, as etcd had them at `revision`.
    async fn apply_new_entries(
        &self,
        replay: &mut Replay<M>,
        head: Head,
        revision: i64,
    ) -> Result<()> {
        let wanted = replay.last + 1..head.extent.last + 1;
        let apply = |page: Vec<Entry>| {
            for entry in &page {
                let items = replay.read(entry).map_err(|cause| anyhow!(cause))?;
                let applied = replay.apply_items(&mut self.journal.state(), items);
                applied.map_err(|cause| anyhow!(cause))?;
            }
            Ok(())
        };
        self.remote
            .read(wanted, revision, CONTACT_TIMEOUT, apply)
            .await
    }

    fn upgrade_if_safe(&self, summary: &Summary, leads_since: Instant) {
        let candidates = summary.candidates.iter().map(String::as_str);
        if self.journal.format() < Format::CURRENT
            && upgrade::all_know_current_format(
                candidates,
                self.setup.configured_locations().len(),
                leads_since.elapsed(),
            )
            && let Some(committer) = self.journal.committer()
        {
            drop(committer.jobs.try_send(Job::Upgrade));
        }
    }

    /// Starts the committer. The state must have every entry up to `head`.
    async fn take_over(
        &self,
        summary: &Summary,
        head: Head,
        election_key: KeyValue,
        progress: &mut TaskProgress<M>,
    ) -> Result<()> {
        let origin_probe = OriginProbe::Etcd(self.remote.origin().await);
        let (snapshot_at, snapshot_bytes) = read_snapshot_mark(summary.snapshot.as_ref())?;
        // The head learns of a new snapshot only with the next append.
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
        let history = HistoryCompactor {
            compaction: self.setup.options.etcd_compaction,
            failures: self.setup.compaction_failures.clone(),
        };
        let needless = NeedlessBefore::read(summary.needless.as_ref(), snapshot_at);
        // Only a smaller cache can leave etcd full of evicted events, and the cache's limits change
        // only when all replicas restart. So a failover need not stop to make room.
        let is_first_to_write = progress.loaded == extent.last;
        let store = EtcdStore {
            writer: FencedWriter::new(self.remote.clone(), election_key, head),
            compactor: EtcdCompactor::new(history, needless, summary.revision, is_first_to_write),
            runtime: Handle::current(),
            step_down: self.replica.stop_requested.clone(),
        };
        self.journal.shared.applied.send_replace(extent.last);
        let _serving = self.serving_runtime.enter();
        let opened = OpenedStore {
            store,
            extent,
            unfinished: progress.replay.take_unfinished(),
        };
        let metrics = self.setup.metrics.clone();
        let jobs = committer::start(self.journal.shared.clone(), opened, metrics)?;
        let Backend::Store(slot) = &*self.journal.backend else {
            bail!("its journal stores nothing");
        };
        ensure!(
            slot.set(CommitterHandle { jobs, origin_probe }).is_ok(),
            "it has led before"
        );
        self.replica
            .status
            .send_modify(|status| status.role = Role::Elected);
        Ok(())
    }

    /// Notifies `wakeup` whenever a key under `now/` changes, until this replica is elected. It
    /// never returns.
    async fn wake_on_changes(&self, wakeup: &Notify) {
        let mut failovers = self.remote.etcd.failovers.subscribe();
        let watch = || async {
            let now = self.remote.layout.key(NOW_PREFIX);
            let all = WatchOptions::new().with_prefix();
            let mut changes = self.remote.etcd.client().watch(now, Some(all)).await?;
            while changes
                .message()
                .await?
                .is_some_and(|change| !change.canceled())
                && self.replica.status.borrow().role == Role::Follower
            {
                wakeup.notify_one();
            }
            anyhow::Ok(())
        };
        while self.replica.status.borrow().role == Role::Follower {
            tokio::select! {
                _ = watch() => sleep(POLL_INTERVAL).await,
                _ = failovers.changed() => {}
            }
        }
        std::future::pending().await
    }
}

/// Records a successful contact with etcd. Returns whether anything that requests wait for has
/// changed.
fn record_contact(
    status: &mut ReplicaStatus,
    read_number: u64,
    last_contact: Instant,
    problem: Option<String>,
    leader: Arc<[Location]>,
) -> bool {
    let has_changed = status.caught_up_for_read != read_number
        || status.problem != problem
        || status.leader != leader;
    status.caught_up_for_read = read_number;
    status.last_contact = Some(last_contact);
    status.problem = problem;
    status.leader = leader;
    has_changed
}
