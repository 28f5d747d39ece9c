//! Group commit: plan all waiting commands, write them with one sync, apply them, and answer.
//!
//! The committer is the only one to change lasting state, and has a thread of its own. Between two
//! groups it does a bounded piece of other work: one part of a large request, or one step of a
//! compaction. It holds the state's lock for about a millisecond at a time, and never while it writes.

mod compactor;
mod group;
mod jobs;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use sss_net::warn_throttled;
use sss_schemas::Refusal;
use tokio::sync::{mpsc, oneshot};

use self::compactor::Compactor;
use self::group::Group;
use self::jobs::{Answer, Answers};
pub(super) use self::jobs::{Job, Shared};
use super::entry::{Entry, Extent, Format};
use super::large::LargeRequest;
use super::machine::Machine;
use super::storage::{Storage, WriteError};
use crate::ExitOnPanic;
use crate::journal::image::Image;
use crate::metrics::Syncs;

/// Commands that may wait for the disk. Their senders wait behind them.
const QUEUED_COMMANDS: usize = 4096;
/// How often a failing store is tried.
const PROBE_PAUSE: Duration = Duration::from_millis(500);
/// A compaction costs far more than a probe, so one that failed is tried less often.
const PROBES_A_COMPACTION: u64 = 10;
/// A compaction gets one more step for each time that this much is written, so that it keeps up.
const BYTES_A_COMPACTION_STEP: usize = 1 << 20;

/// A store, and where its journal stands.
pub(super) struct Opened<M: Machine, S> {
    pub(super) store: S,
    pub(super) extent: Extent,
    /// What is left to apply of a large request.
    pub(super) unfinished: VecDeque<M::Record>,
}

struct Committer<M: Machine, S: Storage> {
    shared: Arc<Shared<M>>,
    store: S,
    extent: Extent,
    syncs: Syncs,
    compactor: Compactor<M, S>,
    /// Only the first is under way.
    large: VecDeque<LargeRequest<M>>,
    /// The size of the last write that failed, until one as large succeeds.
    failed_bytes: Option<usize>,
    closers: Vec<oneshot::Sender<()>>,
    backups: Vec<oneshot::Sender<Image>>,
}

/// Starts committing the jobs that are sent to the result.
pub(super) fn start<M: Machine, S: Storage>(
    shared: Arc<Shared<M>>,
    opened: Opened<M, S>,
    syncs: Syncs,
) -> std::io::Result<mpsc::Sender<Job<M>>> {
    let (jobs, queue) = mpsc::channel(QUEUED_COMMANDS);
    let (answers, groups) = mpsc::channel(4);
    let mut committer = Committer {
        shared: shared.clone(),
        store: opened.store,
        extent: opened.extent,
        syncs: syncs.clone(),
        compactor: Compactor::new(jobs.downgrade(), opened.extent, syncs),
        large: VecDeque::new(),
        failed_bytes: None,
        closers: Vec::new(),
        backups: Vec::new(),
    };
    if !opened.unfinished.is_empty() {
        committer
            .large
            .push_back(LargeRequest::resume(opened.unfinished));
    }
    if committer.store.is_in_doubt() {
        committer.probe();
    }
    std::thread::Builder::new()
        .name("journal".into())
        .spawn(move || committer.run(queue, answers))?;
    tokio::spawn(hand_out::<M>(groups));
    tokio::spawn(retry_what_failed(shared, jobs.downgrade()));
    Ok(jobs)
}

/// Waking a task from another thread costs a system call, so each group crosses over once.
async fn hand_out<M: Machine>(mut groups: mpsc::Receiver<Answers<M>>) {
    while let Some(answers) = groups.recv().await {
        for (answer, outcome) in answers {
            drop(answer.send(outcome));
        }
    }
}

async fn retry_what_failed<M: Machine>(shared: Arc<Shared<M>>, jobs: mpsc::WeakSender<Job<M>>) {
    for round in 1_u64.. {
        tokio::time::sleep(PROBE_PAUSE).await;
        let Some(jobs) = jobs.upgrade().filter(|jobs| !jobs.is_closed()) else {
            return;
        };
        if shared.fault.lock().is_some() {
            drop(jobs.try_send(Job::Probe));
        }
        // Another program may have taken the room that the reserve gave up, and freed it since.
        if round % PROBES_A_COMPACTION == 0 && shared.compaction_has_failed.swap(false, Relaxed) {
            drop(jobs.send(Job::Shrink).await);
        }
    }
}

impl<M: Machine, S: Storage> Committer<M, S> {
    fn run(mut self, mut queue: mpsc::Receiver<Job<M>>, answers: mpsc::Sender<Answers<M>>) {
        let _guard = ExitOnPanic;
        self.shrink_if_worthwhile();
        let mut jobs = Vec::new();
        loop {
            let is_idle = !self.can_advance_large() && !self.compactor.has_work();
            if (is_idle || !queue.is_empty())
                && queue.blocking_recv_many(&mut jobs, QUEUED_COMMANDS) == 0
            {
                break;
            }
            let commands = self.sort_out(&mut jobs);
            if !self.closers.is_empty() {
                queue.close();
            }
            let (answered, bytes) = self.commit(commands);
            if !answered.is_empty() {
                drop(answers.blocking_send(answered));
            }
            self.take_images();
            self.compact(1 + bytes / BYTES_A_COMPACTION_STEP);
        }
        drop(self.store);
        drop(self.closers);
    }

    /// Does the jobs that are no commands, and returns the commands.
    fn sort_out(&mut self, jobs: &mut Vec<Job<M>>) -> Vec<(M::Command, Answer<M>)> {
        let mut commands = Vec::with_capacity(jobs.len());
        for job in jobs.drain(..) {
            match job {
                Job::Commit(command, answer) => commands.push((command, answer)),
                Job::Large(request) => self.large.push_back(*request),
                Job::Probe => self.probe(),
                Job::Shrink => self.compactor.consider_shrinking(),
                Job::Upgrade => self.upgrade(),
                Job::SnapshotEncoded(bytes) => self.compactor.begin_writing(&mut self.store, bytes),
                Job::Image(backup) => self.backups.push(backup),
                Job::Close(closer) => self.closers.push(closer),
            }
        }
        commands
    }

    /// Returns the answers, and how many bytes were written.
    fn commit(&mut self, commands: Vec<(M::Command, Answer<M>)>) -> (Answers<M>, usize) {
        let mut large = match self.can_advance_large() {
            true => self.large.pop_front(),
            false => None,
        };
        let group = Group::plan(
            &self.shared.state,
            commands,
            large.as_mut(),
            self.extent.last,
        );
        let bytes = group
            .entries()
            .iter()
            .map(|entry| entry.records.len())
            .sum();
        let written = self.append(group.entries(), bytes);
        let answers = group.settle(&self.shared.state, large.as_mut(), &written);
        self.shared.applied.send_replace(self.extent.last);
        match large {
            Some(request) if request.is_finished() => request.answer(),
            Some(request) => self.large.push_front(request),
            None => {}
        }
        if !self.can_advance_large() {
            self.refuse_waiting_large();
        }
        (answers, bytes)
    }

    /// A request that counts already cannot be given up, so it waits until the store works again.
    fn can_advance_large(&self) -> bool {
        let first = self.large.front();
        first.is_some_and(|first| !first.is_committed() || self.failed_bytes.is_none())
    }

    fn refuse_waiting_large(&mut self) {
        while self.large.len() > 1
            && let Some(mut request) = self.large.pop_back()
        {
            let cause = self.shared.fault.lock().clone().unwrap_or_default();
            let refusal =
                Refusal::unavailable(format!("nothing was changed: {cause}; retry shortly"));
            request.fail(&mut self.shared.state.lock(), refusal);
        }
    }

    fn append(&mut self, entries: &[Entry], bytes: usize) -> Result<(), Refusal> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut after = self.extent;
        for entry in entries {
            after.count(entry.position, S::footprint(entry.records.len()));
        }
        let started = Instant::now();
        let written = self.store.append(entries, after);
        self.syncs.note(started.elapsed(), written.is_err());
        if let Err(WriteError { cause, refusal }) = written {
            self.note_failure(cause, bytes);
            return Err(refusal);
        }
        self.extent = after;
        // A small write may still fit on a disk that is full.
        if self.failed_bytes.is_some_and(|failed| bytes >= failed) {
            self.note_recovery();
        }
        Ok(())
    }

    fn probe(&mut self) {
        let bytes = self.failed_bytes.unwrap_or(0);
        match self.store.probe(bytes) {
            Ok(()) => self.note_recovery(),
            Err(cause) => self.note_failure(cause, bytes),
        }
    }

    fn note_failure(&mut self, cause: String, bytes: usize) {
        warn_throttled!("refusing changes: {cause}");
        *self.shared.fault.lock() = Some(cause);
        let before = self
            .failed_bytes
            .replace(bytes.max(self.failed_bytes.unwrap_or(0)));
        if before.is_none() {
            self.compactor.consider_shrinking();
        }
    }

    fn note_recovery(&mut self) {
        if self.failed_bytes.take().is_some() {
            *self.shared.fault.lock() = None;
            tracing::info!("the journal takes changes again");
        }
    }

    fn upgrade(&mut self) {
        if *self.shared.format.borrow() == Format::CURRENT {
            return;
        }
        match self.store.upgrade() {
            Ok(()) => {
                tracing::info!(
                    "all replicas are of this release, so the journal has its format now"
                );
                self.shared.format.send_replace(Format::CURRENT);
            }
            Err(cause) => warn_throttled!("cannot raise the journal's format yet: {cause}"),
        }
    }

    /// A snapshot has no room for staged records.
    fn can_be_copied(&self) -> bool {
        !self.large.front().is_some_and(LargeRequest::has_begun)
    }

    fn take_images(&mut self) {
        self.backups.retain(|backup| !backup.is_closed());
        while self.can_be_copied()
            && let Some(backup) = self.backups.pop()
        {
            let image = self.shared.state.lock().image();
            drop(backup.send(image));
        }
    }

    fn shrink_if_worthwhile(&mut self) {
        self.compactor.consider_shrinking();
        self.compact(1);
    }

    fn compact(&mut self, steps: usize) {
        if !self.closers.is_empty() {
            self.compactor.cancel();
            return;
        }
        if self.can_be_copied() {
            self.compactor
                .begin_if_due(&mut self.store, &self.shared.state, self.extent);
        }
        if let Err(cause) = self
            .compactor
            .advance(&mut self.store, &mut self.extent, steps)
        {
            warn_throttled!("cannot compact the journal: {cause}");
            self.shared.compaction_has_failed.store(true, Relaxed);
            // It may have used up the last of the room.
            self.probe();
        }
    }
}
