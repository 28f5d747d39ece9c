//! Reading and changing the file of tokens.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sss_wire::Config;

use super::grant::{Grant, Token};

const MAX_FILE_BYTES: u64 = 64 << 20;
/// As for the cluster's secret, `chgrp` then lets the gateway's user read it.
const NEW_FILE_MODE: u32 = 0o640;

/// Where the tokens are unless `--tokens` says otherwise.
pub fn default_tokens_path(config: &Config) -> PathBuf {
    config.path().with_file_name("sss.tokens")
}

/// Writes a line for a new token, and returns the token and whether it replaces one of that name.
pub fn issue_token(path: &Path, grant: &Grant) -> Result<(String, bool)> {
    grant.check()?;
    let token = Token::generate();
    let has_replaced = set_line(path, &grant.name, &grant.to_line(&token))
        .with_context(|| format!("cannot change {}", path.display()))?;
    Ok((token.0, has_replaced))
}

/// The text of the file. One that is missing counts as empty.
pub(super) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(String::new()),
        file => file?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?,
    };
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it has more than 64 MiB"));
    }
    // A byte-order mark overrides UTF-8.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Puts `new_line` in place of any line for `name`, and returns whether there was one.
fn set_line(path: &Path, name: &str, new_line: &str) -> io::Result<bool> {
    // A link must go on leading to the file.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder_path = path.parent().unwrap_or(Path::new("/"));
    // The file is replaced, so the lock against a second `sss-ctl token` is on its folder.
    // Some network file systems cannot lock one.
    let folder = File::open(folder_path)?;
    drop(folder.lock());

    let old_text = read(&path)?;
    let (replaced, mut lines): (Vec<&str>, _) = old_text
        .lines()
        .partition(|line| line.split_whitespace().next() == Some(name));
    lines.push(new_line);

    let mut new_file = tempfile::NamedTempFile::new_in(folder_path)?;
    let mut mode = NEW_FILE_MODE;
    if let Ok(old) = path.metadata() {
        fchown(&new_file, Some(old.uid()), Some(old.gid()))?;
        mode = old.mode();
    }
    new_file
        .as_file()
        .set_permissions(Permissions::from_mode(mode))?;
    writeln!(new_file, "{}", lines.join("\n"))?;
    new_file.as_file().sync_all()?;
    new_file.persist(&path)?;
    folder.sync_all()?;
    Ok(!replaced.is_empty())
}
