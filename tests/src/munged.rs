//! A real munged with a key of its own.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::{Process, eventually};

/// A running munged, which is killed when this is dropped.
#[derive(Debug)]
pub struct Munged {
    /// The process.
    pub process: Process,
    /// Where it listens.
    pub socket: PathBuf,
    _folder: TempDir,
}

impl Munged {
    /// Starts one whose key is made of `key`, on `socket` or else in a folder that every user can
    /// enter. `wrapper` has the words before its command.
    pub fn start(key: u8, socket: Option<&Path>, wrapper: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        fs::write(folder.path().join("key"), [key; 64]).unwrap();
        let socket = socket.map_or(folder.path().join("socket"), Path::to_owned);
        let mut command = Command::new("env");
        command.args(wrapper);
        command.args(["/usr/sbin/munged", "--foreground", "--force"]);
        command.arg("--socket").arg(&socket);
        for file in ["key", "pid", "seed"] {
            command.arg(format!("--{file}-file"));
            command.arg(folder.path().join(file));
        }
        let process = Process::spawn(command.stderr(Stdio::null()));
        eventually("munged listens", || UnixStream::connect(&socket).is_ok());
        Self {
            process,
            socket,
            _folder: folder,
        }
    }
}
