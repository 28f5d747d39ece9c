//! Loading a replica's state.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result};
use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;

use super::following::{Follower, Participant};
use super::layout::Unusable;
use super::reading::Contents;
use super::remote::Remote;
use crate::Options;
use crate::journal::committer::Shared;
use crate::journal::entry::Format;
use crate::journal::handle::{Journal, Writer};
use crate::journal::machine::Machine;
use crate::journal::replay::Replay;
use crate::panics::vital;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Loads the state into `machine`, waiting for etcd if need be, and follows the journal from then on.
pub(crate) async fn open<M: Machine>(
    participant: Participant,
    mut machine: M,
) -> Result<Journal<M>> {
    let fetching = fetch(
        participant.options.clone(),
        participant.component,
        machine.snapshot()(),
    );
    let (remote, contents, format) = AbortOnDropHandle::new(runtime()?.spawn(fetching)).await??;
    let restoring = move || restore(&mut machine, contents).map(|replay| (machine, replay));
    let restored = tokio::task::spawn_blocking(restoring).await?;
    let (machine, replay) = restored.map_err(|cause| {
        Unusable(format!(
            "the journal in etcd is damaged: {cause}; restore a backup"
        ))
    })?;

    let journal = Journal {
        shared: Arc::new(Shared::new(machine, format)),
        writer: Arc::new(Writer::Store(OnceLock::new())),
    };
    let follower = Follower::new(remote, journal.clone(), participant);
    runtime()?.spawn(vital(follower.run(replay)));
    Ok(journal)
}

async fn fetch(
    options: Arc<Options>,
    component: &str,
    first_snapshot: Vec<u8>,
) -> Result<(Remote, Contents, Format)> {
    let remote = Remote::new(&options, component).await?;
    let folder = options.state_dir_of(component).ok();
    let mut read_before = Vec::new();
    loop {
        match remote
            .load(folder.as_deref(), &first_snapshot, &mut read_before)
            .await
        {
            Ok((contents, format)) => return Ok((remote, contents, format)),
            Err(error) if error.is::<Unusable>() => return Err(error),
            Err(error) => sss_net::warn_throttled!("cannot load the state yet: {error:#}"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

fn restore<M: Machine>(machine: &mut M, contents: Contents) -> Result<Replay<M>, String> {
    let Contents {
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

/// Threads of its own, so that a busy daemon still renews its lease.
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
