//! What can be wrong with the configuration.

use std::path::{Path, PathBuf};

/// The configuration, or a file that it names, cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// No configuration file exists at any of the default paths.
    #[error(
        "found no configuration at {}; set SSS_CONF, or create one with `sss-ctl up` or `sss-ctl init DIR`",
        .searched.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(" or ")
    )]
    #[non_exhaustive]
    NotFound {
        /// The paths that were tried.
        searched: Vec<PathBuf>,
    },
    /// A line of the configuration is wrong.
    #[error("{}, line {line}: {cause}", .path.display())]
    #[non_exhaustive]
    Mistake {
        /// The configuration file.
        path: PathBuf,
        /// The line, counted from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// A file cannot be read, or does not hold what it should.
    #[error("{}: {cause}", .path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong with the file.
        cause: String,
    },
}

impl ConfigError {
    /// Creates an error about a whole file, such as a key that a wire cannot read.
    pub fn file(path: &Path, cause: impl Into<String>) -> Self {
        Self::File {
            path: path.to_owned(),
            cause: cause.into(),
        }
    }
}
