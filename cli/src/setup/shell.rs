//! Builds the parts of example commands, which must work when they are pasted into a shell.

use std::env;
use std::path::{Path, PathBuf};

/// Quotes `path` as one shell word.
pub(crate) fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    // Only a NUL cannot be quoted, and no path holds one.
    shlex::try_quote(&text).unwrap_or_default().into_owned()
}

/// The shell word that runs the program `name` from the same installation as this one. That is
/// just the name if `PATH` leads there, and otherwise the whole path.
pub(crate) fn program(name: &str) -> String {
    match installed_path(name) {
        Some(path) if find_on_path(name).as_ref() != Some(&path) => quote(&path),
        _ => name.into(),
    }
}

fn installed_path(name: &str) -> Option<PathBuf> {
    let mut path = env::current_exe().ok()?;
    if name != env!("CARGO_BIN_NAME") {
        path.set_file_name(name);
    }
    path.canonicalize().ok()
}

fn find_on_path(name: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH")?;
    env::split_paths(&folders)
        .filter(|folder| folder.is_absolute())
        .find_map(|folder| folder.join(name).canonicalize().ok())
}
