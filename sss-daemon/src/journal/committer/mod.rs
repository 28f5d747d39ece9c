//! Group commit: plan all waiting commands, write them with one sync, apply them, and answer.
//!
//! The committer owns the store and has a thread of its own. [`Journal`](super::Journal) sends it
//! jobs. It starts when a state folder is opened, or when a replica is elected.
//!
//! What must stay true:
//!
//! - While it runs, nothing else changes lasting state.
//! - It holds the state's lock for about a millisecond at a time, and never while it writes.
//! - Between two groups it does only a bounded piece of other work: one part of a large request,
//!   and a few steps of a compaction.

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
use crate::metrics::JournalMetrics;

/// When this many jobs wait for the store, further senders wait too.
const MAX_QUEUED_JOBS: usize = 4096;
/// How often a store that refuses writes is tried again.
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A compaction costs far more than a probe, so one that failed is tried less often.
const PROBES_PER_COMPACTION_RETRY: u64 = 10;
/// A compaction gets one more step for each time that this much is written, so that it keeps up.
const BYTES_PER_COMPACTION_STEP: usize = 1 << 20;

/// A store that has been loaded, and is ready for a committer.
pub(super) struct OpenedStore<M: Machine, S> {
    pub(super) store: S,
    pub(super) extent: Extent,
    /// The records of a large request that an earlier writer committed and did not finish applying.
    pub(super) unfinished: VecDeque<M::Record>,
}

struct Committer<M: Machine, S: Storage> {
    shared: Arc<Shared<M>>,
    store: S,
    extent: Extent,
    metrics: JournalMetrics,
    compactor: Compactor<M, S>,
    /// Large requests run one at a time, from the front.
    large: VecDeque<LargeRequest<M>>,
    /// The size of the largest write that has failed. It is `None` while the store works.
    failed_bytes: Option<usize>,
    /// Each is dropped, which wakes its receiver, once the store is closed.
    close_waiters: Vec<oneshot::Sender<()>>,
    /// Backups that wait for a copy of the state.
    backups: Vec<oneshot::Sender<Image>>,
}

/// Starts the committer's thread, and returns the queue for its jobs.
pub(super) fn start<M: Machine, S: Storage>(
    shared: Arc<Shared<M>>,
    opened: OpenedStore<M, S>,
    metrics: JournalMetrics,
) -> std::io::Result<mpsc::Sender<Job<M>>> {
    let (jobs, queue) = mpsc::channel(MAX_QUEUED_JOBS);
    let (answers, groups) = mpsc::channel(4);
    let mut committer = Committer {
        shared: shared.clone(),
        store: opened.store,
        extent: opened.extent,
        metrics: metrics.clone(),
        compactor: Compactor::new(jobs.downgrade(), opened.extent, metrics),
        large: VecDeque::new(),
        failed_bytes: None,
        close_waiters: Vec::new(),
        backups: Vec::new(),
    };
    if !opened.unfinished.is_empty() {
        committer
            .large
            .push_back(LargeRequest::resume(opened.unfinished));
    }
    if committer.store.needs_probe() {
        committer.probe();
    }
    std::thread::Builder::new()
        .name("journal".into())
        .spawn(move || committer.run(queue, answers))?;
    tokio::spawn(deliver_answers::<M>(groups));
    tokio::spawn(retry_what_failed(shared, jobs.downgrade()));
    Ok(jobs)
}

/// Passes each answer to the task that waits for it. Waking a task from another thread costs a
/// system call, so the committer sends a whole group's answers here at once.
async fn deliver_answers<M: Machine>(mut groups: mpsc::Receiver<Answers<M>>) {
    while let Some(answers) = groups.recv().await {
        for (answer, outcome) in answers {
            drop(answer.send(outcome));
        }
    }
}

/// Has the committer retry a failing store or a failed compaction, even while no command comes.
async fn retry_what_failed<M: Machine>(shared: Arc<Shared<M>>, jobs: mpsc::WeakSender<Job<M>>) {
    for round in 1_u64.. {
        tokio::time::sleep(PROBE_INTERVAL).await;
        let Some(jobs) = jobs.upgrade().filter(|jobs| !jobs.is_closed()) else {
            return;
        };
        if shared.fault.lock().is_some() {
            drop(jobs.try_send(Job::Probe));
        }
        // Another program may have taken the room that the reserve gave up, and freed it since.
        if round % PROBES_PER_COMPACTION_RETRY == 0
            && shared.compaction_has_failed.swap(false, Relaxed)
        {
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
            let has_background_work = self.can_advance_large() || self.compactor.has_work();
            // Waiting for a job is only right when there is nothing else to do.
            if !has_background_work || !queue.is_empty() {
                let received = queue.blocking_recv_many(&mut jobs, MAX_QUEUED_JOBS);
                if received == 0 {
                    break;
                }
            }
            let commands = self.dispatch_jobs(&mut jobs);
            if !self.close_waiters.is_empty() {
                queue.close();
            }
            let (answered, bytes) = self.commit(commands);
            if !answered.is_empty() {
                drop(answers.blocking_send(answered));
            }
            self.take_images();
            self.compact(1 + bytes / BYTES_PER_COMPACTION_STEP);
        }
        drop(self.store);
        drop(self.close_waiters);
    }

    /// Handles or queues every job that is not a command, and returns the commands.
    fn dispatch_jobs(&mut self, jobs: &mut Vec<Job<M>>) -> Vec<(M::Command, Answer<M>)> {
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
                Job::Close(closer) => self.close_waiters.push(closer),
            }
        }
        commands
    }

    /// Commits one group. Returns its answers, and how many bytes it had.
    fn commit(&mut self, commands: Vec<(M::Command, Answer<M>)>) -> (Answers<M>, usize) {
        let mut large = if self.can_advance_large() {
            self.large.pop_front()
        } else {
            None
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

    /// Whether a large request can go on now. One that is committed cannot be given up, so it waits
    /// until the store works again.
    fn can_advance_large(&self) -> bool {
        let first = self.large.front();
        first.is_some_and(|first| !first.is_committed() || self.failed_bytes.is_none())
    }

    /// Refuses the large requests that are queued behind one which waits for the store.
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
            after.add_entry(entry.position, S::footprint(entry.records.len()));
        }
        let started = Instant::now();
        let written = self.store.append(entries, after);
        self.metrics.note(started.elapsed(), written.is_err());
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
        let earlier_failure = self.failed_bytes;
        self.failed_bytes = Some(bytes.max(earlier_failure.unwrap_or(0)));
        if earlier_failure.is_none() {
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

    /// A snapshot cannot hold staged records, so none is taken in the middle of a large request.
    fn can_copy_state(&self) -> bool {
        !self.large.front().is_some_and(LargeRequest::has_begun)
    }

    fn take_images(&mut self) {
        self.backups.retain(|backup| !backup.is_closed());
        while self.can_copy_state()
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
        if !self.close_waiters.is_empty() {
            self.compactor.cancel();
            return;
        }
        if self.can_copy_state() {
            self.compactor
                .begin_if_due(&mut self.store, &self.shared.state, self.extent);
        }
        if let Err(cause) = self
            .compactor
            .advance(&mut self.store, &mut self.extent, steps)
        {
            warn_throttled!("cannot compact the journal: {cause}");
            // `retry_what_failed` sees this, and asks for another try.
            self.shared.compaction_has_failed.store(true, Relaxed);
            // The compaction may have used up the last of the room.
            self.probe();
        }
    }
}
