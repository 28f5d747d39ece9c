//! `backup`.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use sss_daemon::{Daemon, Signals};
use sss_event_manager::EventManager;
use sss_service_directory::ServiceDirectory;
use sss_wire::{Client, EVENT_MANAGER, SERVICE_DIRECTORY};
use tempfile::TempDir;

use crate::globals::Globals;
use crate::output::{Fields, Row, list, progress};
use crate::session::Session;
use crate::setup;

#[derive(Debug, Args)]
pub(crate) struct Backup {
    /// Where to write a state folder for each daemon. It is created if need be
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

/// One daemon's state folder.
struct Written {
    daemon: &'static str,
    folder: PathBuf,
    contents: String,
}

impl Backup {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let mut signals = Signals::listen()?;
        let session = Session::new(globals)?;
        let drafts = self.prepare()?;
        // In this order, the event manager has every event that the directory has sent and forgotten.
        let take_both = async {
            anyhow::Ok([
                self.take::<ServiceDirectory>(session.client(), &drafts)
                    .await?,
                self.take::<EventManager>(session.client(), &drafts).await?,
            ])
        };
        let written = tokio::select! {
            written = take_both => written?,
            () = signals.stop() => bail!("interrupted, so no backup was made"),
        };
        for Written { daemon, folder, .. } in &written {
            let name = || {
                fs::rename(drafts.path().join(daemon), folder)?;
                File::open(&self.folder)?.sync_all()
            };
            name().with_context(|| format!("cannot write {}", folder.display()))?;
        }
        list(globals.format, &written)
    }

    /// Makes a hidden folder to work in, so that what is cut short is never taken for a backup.
    fn prepare(&self) -> Result<TempDir> {
        for daemon in [SERVICE_DIRECTORY, EVENT_MANAGER] {
            let folder = self.folder.join(daemon);
            ensure!(
                !setup::exists(&folder),
                "{} exists, and is never overwritten; name a new folder",
                folder.display()
            );
        }
        let create = |folder: &Path| {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)?;
            tempfile::Builder::new()
                .prefix(".unfinished-")
                .tempdir_in(folder)
        };
        create(&self.folder).with_context(|| format!("cannot write to {}", self.folder.display()))
    }

    async fn take<D: Daemon>(&self, client: &Client, drafts: &TempDir) -> Result<Written> {
        let (client, draft) = (client.clone(), drafts.path().join(D::NAME));
        let bar = progress::bar(D::NAME, None);
        let shown = bar.clone();
        let take =
            move || sss_daemon::backup::take::<D>(&client, &draft, &|bytes| shown.inc(bytes));
        let contents = tokio::task::spawn_blocking(take).await?;
        Ok(Written {
            daemon: D::NAME,
            folder: self.folder.join(D::NAME),
            contents: contents.with_context(|| format!("cannot back up {:?}", D::NAME))?,
        })
    }
}

impl Row for Written {
    const ELEMENT: &'static str = "backup";
    const LIST: &'static str = "backups";
    const COLUMNS: &'static [&'static str] = &["component", "folder", "contents"];

    fn fields(&self) -> Fields<'_> {
        vec![
            ("component", self.daemon.into()),
            ("folder", self.folder.to_string_lossy()),
            ("contents", self.contents.as_str().into()),
        ]
    }
}
