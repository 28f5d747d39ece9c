//! Where the configuration is looked for.

use std::path::PathBuf;

use crate::ConfigError;

/// `$XDG_CONFIG_HOME/sss/sss.conf`, by default under `~/.config`. It is `None` if there is no home folder.
pub fn user_config_path() -> Option<PathBuf> {
    // The XDG specification says to ignore a relative path.
    let folder = variable("XDG_CONFIG_HOME").filter(|folder| folder.is_absolute());
    Some(
        folder
            .or_else(|| Some(std::env::home_dir()?.join(".config")))?
            .join("sss/sss.conf"),
    )
}

pub(crate) fn default_path() -> Result<PathBuf, ConfigError> {
    if let Some(path) = variable("SSS_CONF") {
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

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name)
        .filter(|value| !value.is_empty())
        .map(PathBuf::from)
}
