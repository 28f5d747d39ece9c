//! Copying a whole journal between a state folder and etcd. The source stays as it is.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::create::Source;
use super::read::JournalContents;
use super::remote::RemoteJournal;
use crate::journal::entry::{Format, Position};
use crate::journal::sqlite::{Seed, SqliteStore};
use crate::replica::CONTACT_TIMEOUT;
use crate::state_folder::{STORE_FILE, WAL_FILE};
use crate::{Direction, Options};

/// Carries out `--copy-state`.
pub(crate) async fn copy_state(
    direction: Direction,
    options: &Options,
    component: &str,
    folder: &Path,
) -> Result<()> {
    let remote = RemoteJournal::new(options, component).await?;
    let summary = remote.summary(CONTACT_TIMEOUT).await?;
    let prefix = remote.layout.key("");
    ensure!(
        summary.leader.is_none(),
        "replicas are running on {prefix} in etcd; stop them all first"
    );
    match direction {
        Direction::ToEtcd => copy_to_etcd(&remote, component, folder).await,
        Direction::FromEtcd => {
            let head = summary
                .head
                .with_context(|| format!("etcd has no state at {prefix}; check --etcd-prefix"))?;
            ensure!(
                !folder.join(STORE_FILE).exists() && !folder.join(WAL_FILE).exists(),
                "{} has a state already; move it away first",
                folder.display()
            );
            let contents = remote.contents(&summary, head, &mut Vec::new()).await?;
            write_folder(&contents, head.format, component, folder)
        }
    }
}

async fn copy_to_etcd(remote: &RemoteJournal, component: &str, folder: &Path) -> Result<()> {
    ensure!(
        folder.join(STORE_FILE).exists(),
        "{} has no state; name the folder with --state-dir",
        folder.display()
    );
    let unused_seed = Seed {
        format: Format::FIRST,
        position: 0,
        snapshot: &[],
    };
    // The store stays open, and so locked, until the copy is done.
    let store = SqliteStore::open(folder, component, &unused_seed)?;
    let (snapshot_at, snapshot) = store.snapshot()?;
    let entries = store.read(0..=Position::MAX, |all| all.collect())?;
    let contents = JournalContents {
        snapshot_at,
        snapshot,
        entries,
    };
    remote
        .create(&contents, store.format(), Source::CopiedFolder)
        .await
}

/// The store is built in a subfolder and then moved, so a copy that is cut short leaves no state.
fn write_folder(
    contents: &JournalContents,
    format: Format,
    component: &str,
    folder: &Path,
) -> Result<()> {
    let draft = folder.join("copying");
    drop(fs::remove_dir_all(&draft));
    let seed = Seed {
        format,
        position: contents.snapshot_at,
        snapshot: &contents.snapshot,
    };
    let mut store = SqliteStore::open(&draft, component, &seed)?;
    store.begin_writing(format)?;
    store
        .insert(&contents.entries)
        .map_err(|cause| anyhow!(cause))?;
    store.close_for_moving()?;
    fs::rename(draft.join(STORE_FILE), folder.join(STORE_FILE))?;
    fs::remove_dir_all(&draft)?;
    Ok(File::open(folder)?.sync_all()?)
}
