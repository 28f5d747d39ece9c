//! Group commit: plan all waiting commands, write them with one sync, apply them, and answer.
//!
//! This has a thread of its own, which starts the next group without waiting for the one that serves connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_schemas::Refusal;
use sss_wire::warn_throttled;
use tokio::sync::{mpsc, oneshot};

use super::{Backing, Entry, Machine, Position, QUEUED_COMMANDS, Shared, Tally, Unwritten};
use crate::metrics::Syncs;

/// An entry is closed at this size, so that kept records leave the store in small steps.
const ENTRY_BYTES: usize = 1 << 20;
/// How often a failing store is tried while no command comes.
const PROBE_PAUSE: Duration = Duration::from_millis(500);

type Outcome<M> = Result<<M as Machine>::Outcome, Refusal>;
type Answer<M> = oneshot::Sender<Outcome<M>>;
/// The answers of one group.
type Answers<M> = Vec<(Answer<M>, Outcome<M>)>;

pub(super) enum Job<M: Machine> {
    Commit(M::Command, Answer<M>),
    Probe,
    /// The sender is dropped once the store is closed.
    Close(oneshot::Sender<()>),
}

struct Planned<M: Machine> {
    plan: Result<Option<(M::Record, Position)>, Refusal>,
    answer: Answer<M>,
}

struct Committer<M, B> {
    shared: Arc<Shared<M>>,
    store: B,
    tally: Tally,
    syncs: Syncs,
}

/// Starts committing the jobs that are sent to the result.
pub(super) fn start<M: Machine>(
    shared: Arc<Shared<M>>,
    store: impl Backing,
    tally: Tally,
    syncs: Syncs,
) -> std::io::Result<mpsc::Sender<Job<M>>> {
    let ((jobs, queue), (answers, groups)) = (mpsc::channel(QUEUED_COMMANDS), mpsc::channel(4));
    let committer = Committer {
        shared: shared.clone(),
        store,
        tally,
        syncs,
    };
    std::thread::Builder::new()
        .name("journal".into())
        .spawn(move || committer.run(queue, answers))?;
    tokio::spawn(hand_out(groups, shared, jobs.downgrade()));
    Ok(jobs)
}

/// Waking a task from another thread costs a system call, so each group crosses over once and is handed out here.
async fn hand_out<M: Machine>(
    mut groups: mpsc::Receiver<Answers<M>>,
    shared: Arc<Shared<M>>,
    jobs: mpsc::WeakSender<Job<M>>,
) {
    loop {
        let is_failing = shared.fault.lock().is_some();
        tokio::select! {
            group = groups.recv() => match group {
                Some(answers) => answers.into_iter().for_each(|(answer, outcome)| drop(answer.send(outcome))),
                None => return,
            },
            () = tokio::time::sleep(PROBE_PAUSE), if is_failing => drop(jobs.upgrade().map(|jobs| jobs.try_send(Job::Probe))),
        }
    }
}

impl<M: Machine, B: Backing> Committer<M, B> {
    fn run(mut self, mut queue: mpsc::Receiver<Job<M>>, answers: mpsc::Sender<Answers<M>>) {
        let (mut jobs, mut closers) = (Vec::new(), Vec::new());
        while queue.blocking_recv_many(&mut jobs, QUEUED_COMMANDS) > 0 {
            let mut commands = Vec::with_capacity(jobs.len());
            for job in jobs.drain(..) {
                match job {
                    Job::Commit(command, answer) => commands.push((command, answer)),
                    Job::Probe => drop(self.append(&[self.entry_after(&[], false)])),
                    Job::Close(closer) => {
                        queue.close();
                        closers.push(closer);
                    }
                }
            }
            let (planned, entries) = self.plan(commands);
            let written = if entries.is_empty() {
                Ok(())
            } else {
                self.append(&entries)
            };
            let answered = self.apply(planned, &written);
            self.shared.applied.send_replace(self.tally.last);
            drop(answers.blocking_send(answered));
            if self.tally.wants_snapshot(B::SNAPSHOT_AFTER) {
                self.compact();
            }
        }
        drop(self.store);
        drop(closers);
    }

    fn plan(&self, commands: Vec<(M::Command, Answer<M>)>) -> (Vec<Planned<M>>, Vec<Entry>) {
        let decided: Vec<_> = {
            let (mut state, mut draft) = (self.shared.state.lock(), M::Draft::default());
            commands
                .into_iter()
                .map(|(command, answer)| (state.plan(command, &mut draft), answer))
                .collect()
        };
        let mut entries = Vec::<Entry>::new();
        let mut encode = |record: M::Record| {
            let kept = M::is_kept(&record);
            let open = entries.pop_if(|last| last.kept == kept && last.records.len() < ENTRY_BYTES);
            let mut entry = open.unwrap_or_else(|| self.entry_after(&entries, kept));
            postcard::to_io(&record, &mut entry.records)
                .expect("records are plain data, and a vector takes any write");
            (record, entries.push_mut(entry).position)
        };
        let planned = decided.into_iter().map(|(plan, answer)| Planned {
            plan: plan.map(|record| record.map(&mut encode)),
            answer,
        });
        (planned.collect(), entries)
    }

    fn apply(&self, planned: Vec<Planned<M>>, written: &Result<(), Refusal>) -> Answers<M> {
        let mut state = self.shared.state.lock();
        let settle = |Planned { plan, answer }| match written {
            Ok(()) => (
                answer,
                plan.map(|record| {
                    record
                        .map(|(record, at)| state.apply(record, at))
                        .unwrap_or_default()
                }),
            ),
            // Even a plan with no record may have counted on the others in its group.
            Err(refusal) => {
                plan.into_iter()
                    .flatten()
                    .for_each(|(record, _)| state.abandon(record));
                (answer, Err(refusal.clone()))
            }
        };
        planned.into_iter().map(settle).collect()
    }

    fn entry_after(&self, entries: &[Entry], kept: bool) -> Entry {
        Entry {
            position: self.tally.last + 1 + entries.len() as u64,
            kept,
            records: Vec::with_capacity(4096),
        }
    }

    fn append(&mut self, entries: &[Entry]) -> Result<(), Refusal> {
        let mut after = self.tally;
        entries
            .iter()
            .for_each(|entry| after.count(entry.position, entry.records.len()));
        let (started, written) = (Instant::now(), self.store.append(entries, after));
        self.syncs.note(started.elapsed(), written.is_err());
        if let Err(Unwritten { cause, refusal }) = written {
            warn_throttled!("refusing changes: {cause}");
            *self.shared.fault.lock() = Some(cause);
            return Err(refusal);
        }
        self.tally = after;
        if self.shared.fault.lock().take().is_some() {
            tracing::info!("the journal takes changes again");
        }
        Ok(())
    }

    fn compact(&mut self) {
        let Tally {
            last, snapshot_at, ..
        } = self.tally;
        let (snapshot, oldest_kept) = {
            let state = self.shared.state.lock();
            (state.snapshot(), state.oldest_kept().unwrap_or(last + 1))
        };
        let bytes = postcard::to_stdvec(&snapshot).expect("snapshots are plain data");
        match self
            .store
            .compact(&bytes, snapshot_at + 1..=last, oldest_kept)
        {
            Ok(()) => {
                self.tally = Tally {
                    last,
                    snapshot_at: last,
                    snapshot_bytes: bytes.len(),
                    bytes_since: 0,
                }
            }
            Err(cause) => {
                warn_throttled!("cannot compact the journal: {cause}");
                self.tally.bytes_since /= 2;
            }
        }
    }
}
