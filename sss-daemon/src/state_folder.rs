//! Where a daemon's state is.
//!
//! The first release kept it under `/var/lib/sss`, which belongs to SSSD. State that is there stays
//! there, and new state gets a folder that nobody else owns.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

/// The SQLite file that holds the journal.
pub(crate) const STORE_FILE: &str = "journal.db";
/// The name that SQLite gives to the write-ahead log of [`STORE_FILE`].
pub(crate) const WAL_FILE: &str = "journal.db-wal";

const SYSTEM_ROOT: &str = "/var/lib/sss-cluster";
const FORMER_ROOT: &str = "/var/lib/sss";

/// The state folder of `component`. `given` is the value of `--state-dir`.
pub(crate) fn find(given: Option<&Path>, component: &str) -> Result<PathBuf> {
    let system = Path::new(SYSTEM_ROOT).join(component);
    match given {
        // The systemd units give the system's folder, even where the state is in the former one.
        Some(given) if given != system => Ok(given.into()),
        None if !rustix::process::geteuid().is_root() => {
            let root = default_state_root()
                .context("there is no home folder to keep the state in; use --state-dir")?;
            Ok(root.join(component))
        }
        _ => folder_in_use(system, Path::new(FORMER_ROOT).join(component)),
    }
}

/// This user's folder for state: `$XDG_STATE_HOME/sss`, by default under `~/.local/state`.
pub fn default_state_root() -> Option<PathBuf> {
    let folder = std::env::var_os("XDG_STATE_HOME")
        .map(PathBuf::from)
        .filter(|folder| folder.is_absolute())
        .or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Some(folder?.join("sss"))
}

fn folder_in_use(current: PathBuf, former: PathBuf) -> Result<PathBuf> {
    if !holds_state(&former) || former.canonicalize().ok() == current.canonicalize().ok() {
        return Ok(current);
    }
    // Taking either could silently go back in time.
    ensure!(
        !holds_state(&current),
        "both {} and {} hold state; move the one that is out of date away",
        current.display(),
        former.display()
    );
    Ok(former)
}

/// A folder that cannot be read counts, so that opening it fails and nothing starts empty.
fn holds_state(folder: &Path) -> bool {
    let store = folder.join(STORE_FILE).symlink_metadata();
    folder.is_dir() && !store.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn state_is_used_where_it_is_and_two_are_refused() {
        let root = tempfile::tempdir().unwrap();
        let [current, former] = ["current", "former"].map(|name| root.path().join(name));
        let chosen = || folder_in_use(current.clone(), former.clone());
        assert_eq!(chosen().unwrap(), current);
        std::fs::create_dir(&current).unwrap();
        std::fs::create_dir(&former).unwrap();
        assert_eq!(chosen().unwrap(), current);
        std::fs::write(former.join(STORE_FILE), "").unwrap();
        assert_eq!(chosen().unwrap(), former);
        std::fs::write(current.join(STORE_FILE), "").unwrap();
        assert!(chosen().unwrap_err().to_string().contains("both"));
    }
}
