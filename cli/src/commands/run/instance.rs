//! Telling a second copy on this machine from a restart after a crash.
//!
//! To the directory both look alike: the same component at the same host and port. Here, the first
//! copy holds a lock for as long as it lives.

use std::os::fd::OwnedFd;
use std::{fs, io};

use md5::{Digest, Md5};
use sss_wire::{Config, Location, SERVICE_DIRECTORY};

use crate::process::lock;

/// One registration on this machine.
pub(super) struct Instance {
    name: String,
}

impl Instance {
    /// `location` has a stand-in for a host that is yet to be chosen.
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

    /// Waits until the program of an earlier wrapper has ended. The guardian holds this one.
    pub(super) async fn lock_program(&self) -> io::Result<OwnedFd> {
        lock(&format!("run/{}/program", self.name)).await
    }

    /// The owner's token. It is the same after a crash or a reboot, and differs on any other machine,
    /// even one from the same image.
    pub(super) fn token(&self) -> String {
        let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
        let network = fs::read_link("/proc/self/ns/net").unwrap_or_default();
        let cards = fs::read_dir("/sys/class/net")
            .into_iter()
            .flatten()
            .flatten();
        let mut parts: Vec<String> = cards
            .filter(|card| card.path().join("device").exists())
            .filter_map(|card| fs::read_to_string(card.path().join("address")).ok())
            .collect();
        parts.sort();
        parts.extend([
            read("/etc/machine-id"),
            read("/proc/sys/kernel/hostname"),
            network.to_string_lossy().into(),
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
