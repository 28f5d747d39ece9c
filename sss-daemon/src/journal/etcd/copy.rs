//! Copying a whole journal between a state folder and etcd. The source stays as it is.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::reading::Contents;
use super::remote::Remote;
use crate::journal::entry::{Format, Position};
use crate::journal::sqlite::{Seed, Store};
use crate::replica::TOUCH_TIME;
use crate::state_folder::{STORE_FILE, WAL_FILE};
use crate::{Direction, Options};

pub(crate) async fn copy_state(
    direction: Direction,
    options: &Options,
    component: &str,
    folder: &Path,
) -> Result<()> {
    let remote = Remote::new(options, component).await?;
    let (outline, place) = (remote.outline(TOUCH_TIME).await?, remote.layout.key(""));
    ensure!(
        outline.leader.is_none(),
        "replicas are running on {place} in etcd; stop them all first"
    );
    if direction == Direction::ToEtcd {
        ensure!(
            folder.join(STORE_FILE).exists(),
            "{} has no state; name the folder with --state-dir",
            folder.display()
        );
        // The store stays open, and so locked, until the copy is done.
        let unused = Seed {
            format: Format::FIRST,
            position: 0,
            snapshot: &[],
        };
        let store = Store::open(folder, component, &unused)?;
        return remote.create(&read(&store)?, store.format(), true).await;
    }
    let head = outline
        .head
        .with_context(|| format!("etcd has no state at {place}; check --etcd-prefix"))?;
    let is_taken = [STORE_FILE, WAL_FILE]
        .iter()
        .any(|name| folder.join(name).exists());
    ensure!(
        !is_taken,
        "{} has a state already; move it away first",
        folder.display()
    );
    write(
        &remote.contents(&outline, head, &mut Vec::new()).await?,
        head.format,
        component,
        folder,
    )
}

fn read(store: &Store) -> Result<Contents> {
    let (snapshot_at, snapshot) = store.snapshot()?;
    let entries = store.read(0..=Position::MAX, |all| all.collect())?;
    Ok(Contents {
        snapshot_at,
        snapshot,
        entries,
    })
}

/// It is built beside its place, so that a copy which is cut short leaves no state.
fn write(
    Contents {
        snapshot_at,
        snapshot,
        entries,
    }: &Contents,
    format: Format,
    component: &str,
    folder: &Path,
) -> Result<()> {
    let draft = folder.join("copying");
    drop(fs::remove_dir_all(&draft));
    let seed = Seed {
        format,
        position: *snapshot_at,
        snapshot,
    };
    let mut store = Store::open(&draft, component, &seed)?;
    store.begin_writing(format)?;
    store.insert(entries).map_err(|cause| anyhow!(cause))?;
    drop(store);
    ensure!(
        !draft.join(WAL_FILE).exists(),
        "cannot finish the store in {}; check its free space",
        draft.display()
    );
    fs::rename(draft.join(STORE_FILE), folder.join(STORE_FILE))?;
    fs::remove_dir_all(&draft)?;
    Ok(File::open(folder)?.sync_all()?)
}
