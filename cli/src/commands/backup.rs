//! `backup`: copies the state of both running daemons into folders that they can start from.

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

/// The backup of one daemon, as it is listed at the end.
struct DaemonBackup {
    daemon: &'static str,
    folder: PathBuf,
    /// A summary of what the backup holds.
    contents: String,
}

impl Backup {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let mut signals = Signals::listen()?;
        let session = Session::new(globals)?;
        let staging = self.create_staging_folder()?;
        // The directory goes first. It forgets an event once the event manager has it, so in the
        // other order an event could be in neither copy.
        let back_up_both = async {
            anyhow::Ok([
                self.back_up::<ServiceDirectory>(session.client(), &staging)
                    .await?,
                self.back_up::<EventManager>(session.client(), &staging)
                    .await?,
            ])
        };
        let backups = tokio::select! {
            backups = back_up_both => backups?,
            () = signals.stop() => bail!("interrupted, so no backup was made"),
        };
        for DaemonBackup { daemon, folder, .. } in &backups {
            let move_into_place = || {
                fs::rename(staging.path().join(daemon), folder)?;
                File::open(&self.folder)?.sync_all()
            };
            move_into_place().with_context(|| format!("cannot write {}", folder.display()))?;
        }
        list(globals.format, &backups)
    }

    /// Makes a hidden folder to work in, so that an unfinished backup is never mistaken for a whole
    /// one.
    fn create_staging_folder(&self) -> Result<TempDir> {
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

    async fn back_up<D: Daemon>(&self, client: &Client, staging: &TempDir) -> Result<DaemonBackup> {
        let client = client.clone();
        let staged = staging.path().join(D::NAME);
        let bar = progress::bar(D::NAME, None);
        let progress_bar = bar.clone();
        let take = move || {
            sss_daemon::backup::take::<D>(&client, &staged, &|bytes| progress_bar.inc(bytes))
        };
        let contents = tokio::task::spawn_blocking(take).await?;
        Ok(DaemonBackup {
            daemon: D::NAME,
            folder: self.folder.join(D::NAME),
            contents: contents.with_context(|| format!("cannot back up {:?}", D::NAME))?,
        })
    }
}

impl Row for DaemonBackup {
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
