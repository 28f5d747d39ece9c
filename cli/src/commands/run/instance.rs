//! Tells a second copy on this machine from a restart after a crash.
//!
//! To the directory both look alike: the same component at the same host and port. So the first
//! copy holds local locks for as long as it lives.

use std::os::fd::OwnedFd;
use std::{fs, io};

use md5::{Digest, Md5};
use sss_wire::{Config, Location, SERVICE_DIRECTORY};

use crate::process::lock;

/// Identifies one registration on this machine, by its location and its cluster.
pub(super) struct Instance {
    name: String,
}

impl Instance {
    /// The host of `location` may be a placeholder.
    pub(super) fn of(location: &Location, config: &Config) -> Self {
        let directories = config
            .locations_of(SERVICE_DIRECTORY)
            .map(Location::to_string);
        let identity = location.identity().map(String::from);
        Self {
            name: digest(directories.chain(identity)),
        }
    }

    /// Waits until no other wrapper has this registration.
    pub(super) async fn lock_wrapper(&self) -> io::Result<OwnedFd> {
        lock(&format!("run/{}/wrapper", self.name)).await
    }

    /// Waits until the program of an earlier wrapper has ended. The guardian holds this lock, so
    /// it stays taken if the wrapper is killed.
    pub(super) async fn lock_program(&self) -> io::Result<OwnedFd> {
        lock(&format!("run/{}/program", self.name)).await
    }

    /// The token by which the directory knows the owner of an exclusive location. It is the same
    /// after a crash or a reboot, and differs on any other machine, even one from the same image.
    pub(super) fn owner_token(&self) -> String {
        let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
        let network_namespace = fs::read_link("/proc/self/ns/net").unwrap_or_default();
        let interfaces = fs::read_dir("/sys/class/net")
            .into_iter()
            .flatten()
            .flatten();
        // Only physical interfaces count, since virtual ones come and go.
        let mut parts: Vec<String> = interfaces
            .filter(|interface| interface.path().join("device").exists())
            .filter_map(|interface| fs::read_to_string(interface.path().join("address")).ok())
            .collect();
        parts.sort();
        parts.extend([
            read("/etc/machine-id"),
            read("/proc/sys/kernel/hostname"),
            network_namespace.to_string_lossy().into(),
            self.name.clone(),
        ]);
        digest(parts)
    }
}

fn digest(parts: impl IntoIterator<Item = String>) -> String {
    let mut digest = Md5::new();
    for part in parts {
        digest.update(part);
        digest.update([0]);
    }
    format!("{:032x}", u128::from_be_bytes(digest.finalize().into()))
}
