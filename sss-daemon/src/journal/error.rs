//! Why a state folder cannot be opened, and why a change may have no answer.

use std::path::{Path, PathBuf};

use sss_schemas::{Refusal, RefusalKind};

/// Why a state folder cannot be opened. In no case has anything in it been deleted.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another daemon has it.
    #[error("{} is in use by another daemon; stop that one, or give this one its own --state-dir", .0.display())]
    InUse(PathBuf),
    /// It belongs to the other daemon.
    #[error("{} holds the state of {owner:?}; give each daemon its own --state-dir", .path.display())]
    Foreign {
        /// The store.
        path: PathBuf,
        /// The component whose state it is.
        owner: String,
    },
    /// A later release wrote it.
    #[error("{} has format version {found}, and this release reads up to {known}; run a newer release", .path.display())]
    Newer {
        /// The store.
        path: PathBuf,
        /// Its format version.
        found: i64,
        /// The newest that this release knows.
        known: i64,
    },
    /// Part of what was stored is unreadable or missing.
    #[error(
        "{} is damaged: {cause}. Nothing was deleted; restore a backup, or move its folder away to start empty",
        .path.display()
    )]
    Damaged {
        /// The file at fault.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// The system refuses.
    #[error("cannot use {}: {cause}; check its owner and free space, or choose another --state-dir", .path.display())]
    Unusable {
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: String,
    },
}

impl OpenError {
    pub(super) fn damaged(path: &Path, cause: impl ToString) -> Self {
        Self::Damaged {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }

    pub(super) fn unusable(path: &Path, cause: impl ToString) -> Self {
        Self::Unusable {
            path: path.to_owned(),
            cause: cause.to_string(),
        }
    }
}

const OUTCOME_UNKNOWN: &str = "outcome-unknown";

/// The refusal that stands for no answer at all: the change may or may not have been stored.
pub(crate) fn outcome_unknown(cause: impl ToString) -> Refusal {
    Refusal::new(RefusalKind::from_name(OUTCOME_UNKNOWN), cause.to_string())
}

/// Whether a change that was refused may have been stored all the same.
pub fn is_outcome_unknown(refusal: &Refusal) -> bool {
    refusal.kind().name() == OUTCOME_UNKNOWN
}
