//! Opening, checking and creating the journal in a state folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::anyhow;

use super::committer::{self, OpenedStore, Shared};
use super::entry::{Entry, Extent, Format, Position};
use super::error::OpenError;
use super::handle::{Backend, CommitterHandle, Journal};
use super::machine::Machine;
use super::origin::OriginProbe;
use super::replay::Replay;
use super::sqlite::{Seed, SqliteStore};
use super::storage::Storage;
use crate::metrics::JournalMetrics;
use crate::state_folder::STORE_FILE;

/// Loads the state of `component` into `machine`. The folder is created if need be, and locked.
pub(crate) async fn open_folder<M: Machine>(
    folder: PathBuf,
    component: &'static str,
    mut machine: M,
    metrics: JournalMetrics,
) -> Result<Journal<M>, OpenError> {
    let path = folder.clone();
    let open = move || {
        let existing = folder.join(STORE_FILE).metadata().ok();
        let existing_since = existing.map(|file| file.created().unwrap_or(SystemTime::now()));
        let mut opened = load(&folder, component, &mut machine)?;
        opened.store.begin_writing(Format::CURRENT)?;
        let shared = Arc::new(Shared::new(machine, Format::CURRENT));
        let jobs = committer::start(shared.clone(), opened, metrics)
            .map_err(|error| OpenError::unusable(&folder, error))?;
        let origin_probe = OriginProbe::Folder {
            folder,
            existing_since,
        };
        Ok(Journal {
            shared,
            backend: Arc::new(Backend::Store(
                CommitterHandle { jobs, origin_probe }.into(),
            )),
        })
    };
    let opened = tokio::task::spawn_blocking(open).await;
    opened.map_err(|error| OpenError::unusable(&path, error))?
}

/// Loads a folder into `machine` as a daemon would, which checks all of it, and closes it again.
pub fn check_folder<M: Machine>(
    folder: &Path,
    component: &str,
    machine: &mut M,
) -> Result<(), OpenError> {
    // Only a store that may write removes its empty log when it is closed.
    load(folder, component, machine)?
        .store
        .begin_writing(Format::CURRENT)
}

/// Makes a journal in a folder that has none, of a snapshot and the `count` kept entries before it.
pub(crate) fn create_folder(
    folder: &Path,
    component: &str,
    snapshot: &[u8],
    count: Position,
    mut next_entry: impl FnMut() -> anyhow::Result<Vec<u8>>,
) -> anyhow::Result<()> {
    const ENTRIES_PER_SYNC: usize = 64;
    let seed = Seed {
        format: Format::CURRENT,
        position: count,
        snapshot,
    };
    let mut store = SqliteStore::open(folder, component, &seed)?;
    store.begin_writing(Format::CURRENT)?;
    let mut entries = Vec::new();
    for position in 1..=count {
        entries.push(Entry {
            position,
            kept: true,
            records: next_entry()?,
        });
        if entries.len() == ENTRIES_PER_SYNC || position == count {
            store.insert(&entries).map_err(|cause| anyhow!(cause))?;
            entries.clear();
        }
    }
    store.close_for_moving()
}

/// Opens the store, and replays all of it into `machine`.
fn load<M: Machine>(
    folder: &Path,
    component: &str,
    machine: &mut M,
) -> Result<OpenedStore<M, SqliteStore>, OpenError> {
    let seed = Seed {
        format: Format::CURRENT,
        position: 0,
        snapshot: &machine.snapshot()(),
    };
    let store = SqliteStore::open(folder, component, &seed)?;
    let damaged = |cause: String| OpenError::damaged(store.path(), cause);

    let (snapshot_at, snapshot) = store.snapshot()?;
    let mut extent = Extent {
        last: snapshot_at,
        snapshot_at,
        snapshot_bytes: snapshot.len(),
        bytes_since: 0,
    };
    let mut replay = store.read(0..=snapshot_at, |entries| {
        Replay::restore(machine, snapshot_at, &snapshot, entries, damaged)
    })?;
    drop(snapshot);
    store.read(snapshot_at + 1..=Position::MAX, |entries| {
        for entry in entries {
            let entry = entry?;
            replay.apply(machine, &entry).map_err(damaged)?;
            extent.add_entry(entry.position, SqliteStore::footprint(entry.records.len()));
        }
        Ok(())
    })?;

    Ok(OpenedStore {
        store,
        extent,
        unfinished: replay.take_unfinished(),
    })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use sss_schemas::Refusal;

    use super::*;
    use crate::journal::Snapshot;

    const FOLDER: &str = "SSS_TEST_PANICKING_JOURNAL";

    struct Faulty;

    impl Machine for Faulty {
        type Command = ();
        type Record = bool;
        type Outcome = ();
        type Draft = ();

        fn plan(&mut self, (): (), (): &mut ()) -> Result<Option<bool>, Refusal> {
            Ok(Some(false))
        }

        fn apply(&mut self, _: bool, _: Position) {
            panic!("a bug in the state");
        }

        fn abandon(&mut self, _: bool) {}

        fn weight(&self) -> usize {
            0
        }

        fn snapshot(&self) -> Snapshot {
            Box::new(|| vec![0])
        }

        fn restore(
            &mut self,
            _: &[u8],
            _: impl Iterator<Item = (Position, bool)>,
        ) -> Result<(), String> {
            Ok(())
        }
    }

    /// The test runs itself again as a child process, which exits 0 if the panic does not end it.
    #[test]
    fn a_panic_on_the_journals_thread_ends_the_process() {
        if let Some(folder) = std::env::var_os(FOLDER) {
            let submit = async {
                let journal =
                    open_folder(folder.into(), "faulty", Faulty, JournalMetrics::default()).await;
                journal.unwrap().submit(()).await
            };
            drop(crate::run(submit));
            // The command fails while the panic is still unwinding, so give that time to finish.
            std::thread::sleep(std::time::Duration::from_secs(30));
            return;
        }
        let folder = tempfile::tempdir().unwrap();
        let output = Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "a_panic_on_the_journals_thread"])
            .env(FOLDER, folder.path())
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("a bug in the state"));
        assert_eq!(output.status.code(), Some(101));
    }
}
