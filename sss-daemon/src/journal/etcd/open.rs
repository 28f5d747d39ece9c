//! Loading a replica's state.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result};
use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;

use super::layout::UnusableState;
use super::read::JournalContents;
use super::remote::RemoteJournal;
use super::replica_task::{ReplicaSetup, ReplicaTask};
use crate::Options;
use crate::journal::committer::Shared;
use crate::journal::entry::Format;
use crate::journal::handle::{Backend, Journal};
use crate::journal::machine::Machine;
use crate::journal::replay::Replay;
use crate::panics::exit_on_panic;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// Loads the state into `machine`, waiting for etcd if need be, and follows the journal from then
/// on.
pub(crate) async fn open<M: Machine>(setup: ReplicaSetup, mut machine: M) -> Result<Journal<M>> {
    let fetching = fetch(setup.options.clone(), setup.component, machine.snapshot()());
    let (remote, contents, format) = AbortOnDropHandle::new(runtime()?.spawn(fetching)).await??;
    let restoring = move || restore(&mut machine, contents).map(|replay| (machine, replay));
    let restored = tokio::task::spawn_blocking(restoring).await?;
    let (machine, replay) = restored.map_err(|cause| {
        UnusableState(format!(
            "the journal in etcd is damaged: {cause}; restore a backup"
        ))
    })?;

    let journal = Journal {
        shared: Arc::new(Shared::new(machine, format)),
        backend: Arc::new(Backend::Store(OnceLock::new())),
    };
    let task = ReplicaTask::new(remote, journal.clone(), setup);
    runtime()?.spawn(exit_on_panic(task.run(replay)));
    Ok(journal)
}

/// Reads the journal, and retries until etcd answers or its content turns out to be unusable.
async fn fetch(
    options: Arc<Options>,
    component: &str,
    first_snapshot: Vec<u8>,
) -> Result<(RemoteJournal, JournalContents, Format)> {
    let remote = RemoteJournal::new(&options, component).await?;
    let folder = options.state_dir_of(component).ok();
    let mut read_before = Vec::new();
    loop {
        match remote
            .load(folder.as_deref(), &first_snapshot, &mut read_before)
            .await
        {
            Ok((contents, format)) => return Ok((remote, contents, format)),
            Err(error) if error.is::<UnusableState>() => return Err(error),
            Err(error) => sss_net::warn_throttled!("cannot load the state yet: {error:#}"),
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

fn restore<M: Machine>(machine: &mut M, contents: JournalContents) -> Result<Replay<M>, String> {
    let JournalContents {
        snapshot_at,
        snapshot,
        mut entries,
    } = contents;
    let later = entries.split_off(entries.partition_point(|entry| entry.position <= snapshot_at));
    let kept = entries.into_iter().map(Ok);
    let mut replay = Replay::restore(machine, snapshot_at, &snapshot, kept, |cause| cause)?;
    for entry in later {
        replay.apply(machine, &entry)?;
    }
    Ok(replay)
}

/// The runtime for calls to etcd. It has threads of its own, so that a busy daemon still renews its
/// lease.
fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let started = RUNTIME.get_or_init(|| {
        Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name("etcd")
            .enable_all()
            .build()
    });
    started
        .as_ref()
        .ok()
        .context("cannot start the threads for etcd")
}
