//! Finding the configuration file, and reading files with a limit on their size.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::ConfigError;

/// This is far more than any real file has. It stops a path such as `/dev/zero` from filling
/// memory.
const MAX_FILE_BYTES: u64 = 64 << 20;

/// Returns `$XDG_CONFIG_HOME/sss/sss.conf`, which is under `~/.config` by default, or `None` if
/// there is no home folder.
pub fn user_config_path() -> Option<PathBuf> {
    let folder = match path_from_environment("XDG_CONFIG_HOME") {
        // The XDG specification says to ignore a relative path.
        Some(folder) if folder.is_absolute() => folder,
        _ => std::env::home_dir()?.join(".config"),
    };
    Some(folder.join("sss/sss.conf"))
}

/// Returns `$SSS_CONF`, or else the first of the user's file and `/etc/sss.conf` that exists.
pub(crate) fn default_path() -> Result<PathBuf, ConfigError> {
    if let Some(path) = path_from_environment("SSS_CONF") {
        return Ok(path);
    }
    let searched: Vec<PathBuf> = user_config_path()
        .into_iter()
        .chain(["/etc/sss.conf".into()])
        .collect();
    // A broken link counts as found: passing over it would silently select another cluster.
    let found = searched
        .iter()
        .find(|path| path.symlink_metadata().is_ok())
        .cloned();
    found.ok_or(ConfigError::NotFound { searched })
}

pub(crate) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        Err(io::Error::other("it is larger than 64 MiB"))
    } else {
        Ok(bytes)
    }
}

fn path_from_environment(name: &str) -> Option<PathBuf> {
    std::env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}
