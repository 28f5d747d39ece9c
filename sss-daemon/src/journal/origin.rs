//! Telling a store that has run on from one that was restored from a backup.
//!
//! Nothing inside a backup can say that it is one. So a daemon stores an [`Origin`]: a fact about
//! the store's surroundings that a copy does not have. It compares that at each start.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::Micros;

const MARKER_PREFIX: &str = "run-";
/// etcd does not report its log's index and its revision as of quite the same moment.
const ETCD_SLACK: i64 = 4;

/// Where a journal was, at one time. Its serialised form is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    /// An empty marker file in the state folder. A copy of it was made at another time, and it is
    /// replaced at each start and stop, so an old journal that is put beside it names another.
    Folder {
        /// What its name ends in.
        token: u64,
        /// When it was made, in nanoseconds since 1970.
        created: i128,
    },
    /// An etcd cluster. Restoring one keeps its revision, and starts its Raft log anew.
    Etcd {
        /// The cluster's id.
        cluster: u64,
        /// Its Raft term.
        term: u64,
        /// Its Raft index less its revision, which otherwise never falls.
        offset: i64,
    },
}

/// What [`Journal::check_origin`](super::Journal::check_origin) found.
#[derive(Clone, Copy, Debug)]
pub struct OriginCheck {
    /// The origin to store from now on.
    pub origin: Origin,
    /// Whether the journal may once have gone further than it does now.
    pub is_restored: bool,
}

/// Finds the present origin of one store.
pub(super) enum OriginProbe {
    Folder {
        folder: PathBuf,
        /// When the store's file was made, or `None` if that was at this start.
        existing_since: Option<SystemTime>,
    },
    /// The origin that etcd reported when this replica was elected, if it reported one.
    #[cfg_attr(not(feature = "etcd"), allow(dead_code))]
    Etcd(Option<Origin>),
}

impl OriginProbe {
    pub(super) async fn examine(
        &self,
        stored: Option<Origin>,
        last_change: Option<Micros>,
    ) -> io::Result<Option<OriginCheck>> {
        let (folder, existing_since) = match self {
            Self::Folder {
                folder,
                existing_since,
            } => (folder.clone(), *existing_since),
            Self::Etcd(now) => {
                return Ok(now.map(|origin| OriginCheck {
                    origin,
                    is_restored: stored.is_some_and(|stored| !origin.continues(stored)),
                }));
            }
        };
        let examine = move || {
            let is_restored = match stored {
                Some(stored @ Origin::Folder { token, .. }) => {
                    read_marker(&folder, token).ok() != Some(stored)
                }
                Some(Origin::Etcd { .. }) => true,
                // The first release stored no origin. A file that is newer than its content is a
                // copy.
                None => existing_since.is_some_and(|since| {
                    last_change.is_none_or(|last| nanoseconds(since) / 1000 > last.0.into())
                }),
            };
            let origin = create_marker(&folder)?;
            Ok(Some(OriginCheck {
                origin,
                is_restored,
            }))
        };
        tokio::task::spawn_blocking(examine).await?
    }

    /// Removes the marker files of all other origins.
    pub(super) async fn keep_only(&self, origin: Origin) {
        let (Self::Folder { folder, .. }, Origin::Folder { token, .. }) = (self, origin) else {
            return;
        };
        let folder = folder.clone();
        let remove_others = move || {
            for file in fs::read_dir(&folder)? {
                let file = file?;
                let is_marker = file
                    .file_name()
                    .to_string_lossy()
                    .starts_with(MARKER_PREFIX);
                if is_marker && file.path() != marker_path(&folder, token) {
                    fs::remove_file(file.path())?;
                }
            }
            File::open(folder)?.sync_all()
        };
        if let Ok(Err(error)) = tokio::task::spawn_blocking(remove_others).await {
            tracing::warn!("cannot remove the marker of an earlier run: {error}");
        }
    }
}

impl Origin {
    /// The origin that a backup stores. No store ever has it, so each start from a backup counts as
    /// a restore.
    pub const BACKUP: Self = Self::Folder {
        token: 0,
        created: 0,
    };

    /// Whether this is the same etcd cluster as `earlier`, and has not been restored since.
    fn continues(self, earlier: Self) -> bool {
        match (self, earlier) {
            (
                Self::Etcd {
                    cluster,
                    term,
                    offset,
                },
                Self::Etcd {
                    cluster: earlier_cluster,
                    term: earlier_term,
                    offset: earlier_offset,
                },
            ) => {
                cluster == earlier_cluster
                    && term >= earlier_term
                    && offset >= earlier_offset - ETCD_SLACK
            }
            _ => false,
        }
    }
}

fn create_marker(folder: &Path) -> io::Result<Origin> {
    let token = rand::random();
    File::create_new(marker_path(folder, token))?;
    File::open(folder)?.sync_all()?;
    read_marker(folder, token)
}

fn read_marker(folder: &Path, token: u64) -> io::Result<Origin> {
    let metadata = fs::metadata(marker_path(folder, token))?;
    // Where a file system keeps no time of birth, that of the last change cannot be set either.
    let changed = i128::from(metadata.ctime()) * 1_000_000_000 + i128::from(metadata.ctime_nsec());
    let created = metadata.created().map_or(changed, nanoseconds);
    Ok(Origin::Folder { token, created })
}

fn marker_path(folder: &Path, token: u64) -> PathBuf {
    folder.join(format!("{MARKER_PREFIX}{token:016x}"))
}

fn nanoseconds(time: SystemTime) -> i128 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_nanos() as i128)
}
