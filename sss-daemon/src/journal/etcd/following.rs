//! Keeping a replica's state and standing up to date.
//!
//! A watch on the head only rings a bell. Entries are read by position, so a watch that falls behind, or is cancelled by
//! a compaction, loses nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use etcd_client::{KeyValue, WatchOptions};
use sss_wire::Location;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Remote;
use super::election::Candidate;
use super::layout::{Head, NOW, read_snapshot_mark};
use super::members::Failure;
use super::reading::Outline;
use super::writing::Writer;
use crate::journal::{Entry, Journal, Machine, Position, Tally, committer, load};
use crate::metrics::Syncs;
use crate::replica::{HOLD_TIME, Role, Standing, TOUCH_TIME, View};

/// It asks this often even if no bell rings.
const POLL_PAUSE: Duration = Duration::from_millis(500);
/// Under steady writes it reads many groups at once, which spares etcd. A client's read does not wait for this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
/// Requests that waited in its sockets while a follower was frozen have been given up, and are refused in this time.
const SETTLING_TIME: Duration = Duration::from_millis(400);

pub(super) struct Follower<M: Machine> {
    pub(super) remote: Remote,
    pub(super) journal: Journal<M>,
    pub(super) standing: Arc<Standing>,
    pub(super) candidate: Candidate,
    pub(super) syncs: Syncs,
    /// The runtime that serves requests.
    pub(super) serving: Handle,
}

/// How far it has got.
struct Progress {
    last: Position,
    /// The revision of its candidacy, once it leads.
    term: Option<i64>,
}

impl<M: Machine> Follower<M> {
    /// Runs until it is asked to retire, or its state is of no more use.
    pub(super) async fn run(self, last: Position) {
        let (bell, _ends) = (Notify::new(), self.standing.ended.clone().drop_guard());
        tokio::select! {
            () = self.standing.retiring.cancelled() => {}
            () = self.candidate.stand(&self.remote) => {}
            () = self.ring_on_changes(&bell) => {}
            Err(cause) = self.follow(last, &bell) => tracing::warn!("loading the state again: {cause:#}"),
        }
        self.standing.retiring.cancel();
        self.standing
            .view
            .send_modify(|view| view.problem = Some("this replica is loading its state".into()));
        self.candidate.withdraw(&self.remote).await;
    }

    async fn follow(&self, last: Position, bell: &Notify) -> Result<()> {
        let (mut progress, mut touched, mut settled) = (
            Progress { last, term: None },
            Instant::now(),
            Instant::now(),
        );
        loop {
            let (ticket, asked) = (self.standing.tickets.load(SeqCst), Instant::now());
            let is_follower = progress.term.is_none();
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
                    self.standing
                        .view
                        .send_if_modified(|view| update(view, ticket, asked, problem, leader));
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
            let rung = async {
                sleep_until(asked + SHORTEST_PAUSE).await;
                bell.notified().await;
            };
            tokio::select! {
                () = rung => {}
                () = self.standing.ticket_drawn.notified() => {}
                () = sleep(POLL_PAUSE) => {}
            }
        }
    }

    /// A leader steps down, since another may be delivering events by now.
    fn lose_touch(&self, cause: &str) -> Result<()> {
        let problem = format!("this replica has lost touch: {cause}");
        ensure!(self.standing.view.borrow().role == Role::Follower, problem);
        sss_wire::warn_throttled!("{problem}");
        self.standing
            .view
            .send_modify(|view| view.problem = Some(problem));
        Ok(())
    }

    /// Brings the state up to the head, and returns where the leader listens.
    async fn step(&self, progress: &mut Progress) -> Result<Arc<[Location]>> {
        let outline = self.remote.outline(Duration::ZERO).await?;
        let head = outline.head.context("the journal has vanished from etcd")?;
        let own = outline
            .leader
            .as_ref()
            .filter(|leader| leader.lease() == self.candidate.lease.load(SeqCst));
        if let Some(term) = progress.term {
            ensure!(
                own.is_some_and(|own| own.create_revision() == term),
                "it no longer leads"
            );
            drop(
                self.journal
                    .shared
                    .applied
                    .subscribe()
                    .wait_for(|applied| *applied >= head.tally.last)
                    .await,
            );
        } else {
            ensure!(
                head.tally.last >= progress.last,
                "etcd has gone back to an earlier state"
            );
            let (wanted, last) = (progress.last + 1..head.tally.last + 1, &mut progress.last);
            let apply = |page: Vec<Entry>| {
                let mut state = self.journal.state();
                page.iter()
                    .try_for_each(|entry| {
                        load::replay(&mut *state, entry, *last).map(|()| *last = entry.position)
                    })
                    .map_err(|cause| anyhow!(cause))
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
                progress.last == head.tally.last,
                "it has fallen behind what etcd still holds"
            );
            if let Some(own) = own {
                self.take_over(&outline, head, own.clone())?;
                progress.term = Some(own.create_revision());
            }
        }
        // After a quick restart, etcd names its own predecessor for a while.
        let is_alive =
            |description: &&str| own.is_some() || *description != self.candidate.description;
        let description = outline
            .leader
            .as_ref()
            .and_then(|leader| leader.value_str().ok())
            .filter(is_alive)
            .unwrap_or_default();
        Ok(description
            .lines()
            .filter_map(|line| Location::from_xml(line).ok())
            .collect())
    }

    fn take_over(&self, outline: &Outline, head: Head, candidacy: KeyValue) -> Result<()> {
        let (snapshot_at, snapshot_bytes) = read_snapshot_mark(outline.snapshot.as_ref())?;
        let bytes_since = if snapshot_at == head.tally.snapshot_at {
            head.tally.bytes_since
        } else {
            0
        };
        let tally = Tally {
            last: head.tally.last,
            snapshot_at,
            snapshot_bytes,
            bytes_since,
        };
        let (remote, deposed) = (self.remote.clone(), self.standing.retiring.clone());
        let snapshot_revision = outline.snapshot.as_ref().map_or(0, KeyValue::mod_revision);
        let writer = Writer {
            remote,
            runtime: Handle::current(),
            candidacy,
            head,
            has_leftovers: true,
            snapshot_revision,
            deposed,
        };
        self.journal.shared.applied.send_replace(tally.last);
        let _serving = self.serving.enter();
        let jobs = committer::start(
            self.journal.shared.clone(),
            writer,
            tally,
            self.syncs.clone(),
        )?;
        if self
            .journal
            .jobs
            .as_ref()
            .is_none_or(|slot| slot.set(jobs).is_err())
        {
            bail!("it has led before");
        }
        self.standing
            .view
            .send_modify(|view| view.role = Role::Elected);
        Ok(())
    }

    /// A leader has no use for it.
    async fn ring_on_changes(&self, bell: &Notify) {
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
                && self.standing.view.borrow().role == Role::Follower
            {
                bell.notify_one();
            }
            anyhow::Ok(())
        };
        while self.standing.view.borrow().role == Role::Follower {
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
    ticket: u64,
    touched: Instant,
    problem: Option<String>,
    leader: Arc<[Location]>,
) -> bool {
    let has_changed =
        view.current_for != ticket || view.problem != problem || view.leader != leader;
    (view.current_for, view.touched, view.problem, view.leader) =
        (ticket, Some(touched), problem, leader);
    has_changed
}
