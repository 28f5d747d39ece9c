//! Words for commands that must work when they are pasted into a shell.

use std::env;
use std::path::{Path, PathBuf};

/// `path` as one word.
pub(crate) fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    // Only a NUL cannot be quoted, and no path holds one.
    shlex::try_quote(&text).unwrap_or_default().into_owned()
}

/// How to run one of the suite's programs: by name if `PATH` leads to the one beside this one, and else by its path.
pub(crate) fn program(name: &str) -> String {
    let own = env::current_exe().ok().map(|own| {
        if name == env!("CARGO_BIN_NAME") {
            own
        } else {
            own.with_file_name(name)
        }
    });
    match own.and_then(|own| own.canonicalize().ok()) {
        Some(own) if on_path(name).as_ref() != Some(&own) => quote(&own),
        _ => name.into(),
    }
}

fn on_path(name: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH")?;
    env::split_paths(&folders)
        .filter(|folder| folder.is_absolute())
        .find_map(|folder| folder.join(name).canonicalize().ok())
}
