//! The journal in etcd, which several replicas share. etcd decides who leads; there is no consensus here.

mod copy;
mod election;
mod following;
mod layout;
mod members;
mod reading;
mod writing;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use etcd_client::{Compare, CompareOp, Txn, TxnOp};
use tokio::runtime::{Builder, Handle, Runtime};

pub(crate) use self::copy::copy_state;
use self::election::Candidate;
use self::following::Follower;
use self::layout::{HEAD, Head, Layout, Space, Unusable, stored};
use self::members::Members;
use self::reading::Contents;
use super::{Entry, Journal, Machine, Position, Tally, load};
use crate::replica::{Standing, TOUCH_TIME};
use crate::{Context, Options};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// One daemon's journal in one etcd cluster.
#[derive(Clone)]
struct Remote {
    members: Members,
    layout: Layout,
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

/// Loads the state into `machine`, waiting for etcd if need be, and follows the journal from then on.
pub(crate) async fn open<M: Machine>(
    context: &Context,
    standing: &Arc<Standing>,
    mut machine: M,
) -> Result<Journal<M>> {
    let (loading, first_snapshot) = (context.clone(), postcard::to_stdvec(&machine.snapshot())?);
    let fetch = async move {
        let (remote, mut read_before) = (
            Remote::new(&loading.options, loading.component).await?,
            Vec::new(),
        );
        loop {
            match remote
                .load(&loading, &first_snapshot, &mut read_before)
                .await
            {
                Ok(contents) => return anyhow::Ok((remote, contents)),
                Err(error) if error.is::<Unusable>() => return Err(error),
                Err(error) => sss_wire::warn_throttled!("cannot load the state yet: {error:#}"),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    };
    let (remote, contents) =
        tokio_util::task::AbortOnDropHandle::new(runtime()?.spawn(fetch)).await??;
    let restored = tokio::task::spawn_blocking(move || {
        restore(&mut machine, contents).map(|last| (machine, last))
    })
    .await?;
    let (machine, last) = restored.map_err(|cause| {
        Unusable(format!(
            "the journal in etcd is damaged: {cause}; restore a backup"
        ))
    })?;

    let journal = Journal {
        jobs: Some(Arc::default()),
        ..Journal::in_memory(machine)
    };
    let description = context
        .own_locations
        .iter()
        .map(|location| location.to_xml() + "\n")
        .collect();
    let (candidate, syncs) = (
        Candidate {
            description,
            lease: 0.into(),
        },
        context.metrics.syncs.clone(),
    );
    let follower = Follower {
        remote,
        journal: journal.clone(),
        standing: standing.clone(),
        candidate,
        syncs,
        serving: Handle::current(),
    };
    runtime()?.spawn(follower.run(last));
    Ok(journal)
}

/// Returns the last position.
fn restore<M: Machine>(
    machine: &mut M,
    Contents {
        snapshot_at,
        snapshot,
        mut entries,
    }: Contents,
) -> Result<Position, String> {
    let later = entries.split_off(entries.partition_point(|entry| entry.position <= snapshot_at));
    let snapshot = postcard::from_bytes(&snapshot)
        .map_err(|error| format!("its snapshot is unreadable ({error})"))?;
    let mut failure = None;
    let kept = entries.into_iter().map_while(|entry| {
        load::decode::<M>(&entry)
            .map_err(|cause| failure = Some(cause))
            .ok()
    });
    let restored = machine.restore(snapshot, kept.flatten());
    failure.map_or(restored, Err)?;
    later.into_iter().try_fold(snapshot_at, |last, entry| {
        load::replay(machine, &entry, last).map(|()| entry.position)
    })
}

impl Remote {
    async fn new(options: &Options, component: &str) -> Result<Self> {
        Ok(Self {
            members: Members::new(options).await?,
            layout: Layout::new(&options.etcd_prefix, component),
        })
    }

    async fn load(
        &self,
        context: &Context,
        first_snapshot: &[u8],
        read_before: &mut Vec<Entry>,
    ) -> Result<Contents> {
        let outline = self.outline(Duration::ZERO).await?;
        if !outline.head.is_some_and(|head| head.was_copied)
            && let Some(folder) = context
                .state_dir()
                .ok()
                .filter(|folder| folder.join(super::sqlite::FILE).exists())
        {
            let (folder, place) = (folder.display(), self.layout.key(""));
            bail!(Unusable(match outline.head {
                None => format!(
                    "{folder} has a state that was never copied to etcd; copy it with --copy-state to-etcd, or move \
                     the folder away to go on without it"
                ),
                Some(_) => format!(
                    "{folder} has a state, and etcd has another; move the folder away to go on with etcd's. To \
                     discard etcd's for good instead, stop all replicas, run `etcdctl del --prefix {place}`, and \
                     copy the folder with --copy-state to-etcd"
                ),
            }));
        }
        if let Some(head) = outline.head {
            return self.contents(&outline, head, read_before).await;
        }
        let empty = Contents {
            snapshot_at: 0,
            snapshot: first_snapshot.into(),
            entries: Vec::new(),
        };
        self.create(&empty, false).await.map(|()| empty)
    }

    /// Stores a whole journal where there is none. It counts once its head is there, which comes last.
    async fn create(
        &self,
        Contents {
            snapshot_at,
            snapshot,
            entries,
        }: &Contents,
        was_copied: bool,
    ) -> Result<()> {
        let last = entries
            .last()
            .map_or(0, |entry| entry.position)
            .max(*snapshot_at);
        let bytes_since = entries
            .iter()
            .filter(|entry| entry.position > *snapshot_at)
            .map(|entry| entry.records.len())
            .sum();
        let head = Head::first(
            was_copied,
            Tally {
                last,
                snapshot_at: *snapshot_at,
                snapshot_bytes: snapshot.len(),
                bytes_since,
            },
        );
        let mut groups = self.layout.put_all(
            [(Space::Snapshots, *snapshot_at, &snapshot[..])]
                .into_iter()
                .chain(entries.iter().map(stored)),
        );
        let end = groups.len() - 1;
        groups[end].extend([
            self.layout.put_snapshot_mark(*snapshot_at, snapshot.len()),
            TxnOp::put(self.layout.key(HEAD), head.to_bytes(), None),
        ]);
        // An earlier copy may have been cut short.
        groups.insert(
            0,
            [Space::Log, Space::Kept, Space::Snapshots]
                .map(|space| self.layout.delete_range(space, 0, Position::MAX))
                .into(),
        );
        for group in groups {
            let txn = Txn::new()
                .when([Compare::version(self.layout.key(HEAD), CompareOp::Equal, 0)])
                .and_then(group);
            ensure!(
                self.members
                    .transact(TOUCH_TIME, TOUCH_TIME, txn)
                    .await?
                    .succeeded(),
                "etcd already has a state at {}",
                self.layout.key("")
            );
        }
        Ok(())
    }
}
