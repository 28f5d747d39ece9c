//! Group commit: plan all waiting commands, write them with one sync, apply them, and answer.

use std::sync::{Arc, mpsc as thread_channel};
use std::time::Duration;

use sss_schemas::Refusal;
use sss_wire::warn_throttled;
use tokio::sync::{mpsc, oneshot};

use super::sqlite::Store;
use super::{Entry, Machine, Position, QUEUED_COMMANDS, Shared, Tally};

/// An entry is closed at this size, so that kept records leave the store in small steps.
const ENTRY_BYTES: usize = 1 << 20;
/// How often a failing store is tried while no command comes.
const PROBE_PAUSE: Duration = Duration::from_millis(500);

type Answer<M> = oneshot::Sender<Result<<M as Machine>::Outcome, Refusal>>;
type DiskWork = Box<dyn FnOnce(&mut Option<Store>) + Send>;

pub(super) enum Job<M: Machine> {
    Commit(M::Command, Answer<M>),
    Close(oneshot::Sender<()>),
}

struct Planned<M: Machine> {
    plan: Result<Option<(M::Record, Position)>, Refusal>,
    answer: Answer<M>,
}

pub(super) struct Committer<M> {
    shared: Arc<Shared<M>>,
    disk: thread_channel::SyncSender<DiskWork>,
    tally: Tally,
}

impl<M: Machine> Committer<M> {
    pub(super) fn new(shared: Arc<Shared<M>>, store: Store, tally: Tally) -> std::io::Result<Self> {
        let (disk, work) = thread_channel::sync_channel::<DiskWork>(1);
        std::thread::Builder::new().name("journal".into()).spawn(move || {
            let mut store = Some(store);
            work.into_iter().for_each(|work| work(&mut store));
        })?;
        Ok(Self { shared, disk, tally })
    }

    pub(super) async fn run(mut self, mut queue: mpsc::Receiver<Job<M>>) {
        let (mut jobs, mut closers) = (Vec::new(), Vec::new());
        loop {
            let failing = self.shared.fault.lock().is_some();
            let received = queue.recv_many(&mut jobs, QUEUED_COMMANDS);
            match if failing { tokio::time::timeout(PROBE_PAUSE, received).await.ok() } else { Some(received.await) } {
                None => drop(self.append(vec![self.entry_after(&[], false)]).await),
                Some(0) => break,
                Some(_) => {}
            }
            let commands = jobs.drain(..).filter_map(|job| match job {
                Job::Commit(command, answer) => Some((command, answer)),
                Job::Close(closer) => {
                    queue.close();
                    closers.push(closer);
                    None
                }
            });
            let (planned, entries) = self.plan(commands);
            self.commit(planned, entries).await;
            if self.tally.wants_snapshot() {
                self.compact().await;
            }
        }
        let (done, closed) = oneshot::channel();
        drop(self.disk.send(Box::new(|store| {
            *store = None;
            done.send(()).unwrap_or_default();
        })));
        closed.await.unwrap_or_default();
        closers.into_iter().for_each(|closer| closer.send(()).unwrap_or_default());
    }

    fn plan(&self, commands: impl Iterator<Item = (M::Command, Answer<M>)>) -> (Vec<Planned<M>>, Vec<Entry>) {
        let (mut state, mut draft, mut entries) = (self.shared.state.lock(), M::Draft::default(), Vec::<Entry>::new());
        let mut encode = |record: M::Record| {
            let kept = M::is_kept(&record);
            let open = entries.pop_if(|last| last.kept == kept && last.records.len() < ENTRY_BYTES);
            let mut entry = open.unwrap_or_else(|| self.entry_after(&entries, kept));
            postcard::to_io(&record, &mut entry.records).expect("records are plain data, and a vector takes any write");
            (record, entries.push_mut(entry).position)
        };
        let planned = commands.map(|(command, answer)| Planned {
            plan: state.plan(command, &mut draft).map(|record| record.map(&mut encode)),
            answer,
        });
        (planned.collect(), entries)
    }

    async fn commit(&mut self, planned: Vec<Planned<M>>, entries: Vec<Entry>) {
        let written = if entries.is_empty() { Ok(()) } else { self.append(entries).await };
        let mut state = self.shared.state.lock();
        for Planned { plan, answer } in planned {
            let outcome = match &written {
                Ok(()) => plan.map(|record| record.map(|(record, at)| state.apply(record, at)).unwrap_or_default()),
                // Even a plan with no record may have counted on the others in its group.
                Err(refusal) => {
                    plan.into_iter().flatten().for_each(|(record, _)| state.abandon(record));
                    Err(refusal.clone())
                }
            };
            drop(answer.send(outcome));
        }
    }

    fn entry_after(&self, entries: &[Entry], kept: bool) -> Entry {
        Entry { position: self.tally.last + 1 + entries.len() as u64, kept, records: Vec::with_capacity(4096) }
    }

    async fn append(&mut self, entries: Vec<Entry>) -> Result<(), Refusal> {
        let mut tally = self.tally;
        entries.iter().for_each(|entry| tally.count(entry.position, entry.records.len()));
        match self.on_disk(move |store| store.append(&entries)).await {
            Ok(()) => {
                self.tally = tally;
                if self.shared.fault.lock().take().is_some() {
                    tracing::info!("the journal takes changes again");
                }
                Ok(())
            }
            Err(cause) => {
                warn_throttled!("refusing changes: {cause}");
                *self.shared.fault.lock() = Some(cause.clone());
                Err(Refusal::unavailable(format!("nothing was changed: {cause}; retry once the disk has room")))
            }
        }
    }

    async fn compact(&mut self) {
        let Tally { last, snapshot_at, .. } = self.tally;
        let (snapshot, oldest_kept) = {
            let state = self.shared.state.lock();
            (state.snapshot(), state.oldest_kept().unwrap_or(last + 1))
        };
        let written = self.on_disk(move |store| {
            let bytes = postcard::to_stdvec(&snapshot).map_err(|error| error.to_string())?;
            store.compact(&bytes, snapshot_at + 1..=last, oldest_kept).map(|()| bytes.len())
        });
        match written.await {
            Ok(snapshot_bytes) => self.tally = Tally { last, snapshot_at: last, snapshot_bytes, bytes_since: 0 },
            Err(cause) => {
                warn_throttled!("cannot compact the journal: {cause}");
                self.tally.bytes_since /= 2;
            }
        }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let (done, outcome) = oneshot::channel();
        drop(self.disk.send(Box::new(|store| drop(store.as_mut().map(|store| done.send(work(store)))))));
        outcome.await.unwrap_or_else(|_| Err("the journal's thread has ended; restart the daemon".into()))
    }
}
