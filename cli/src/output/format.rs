//! The formats that `--output` chooses from.

use std::fmt::Display;

use clap::ValueEnum;

use super::stdio::note;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Table,
    Json,
    Xml,
}

impl Format {
    /// Tells a person why a table has no rows. JSON and XML show an empty list, and need no note.
    pub(crate) fn explain_empty(self, reason: impl Display) {
        if self == Self::Table {
            note(reason);
        }
    }
}
