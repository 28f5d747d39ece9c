//! A daemon's disk and wall clock, under a test's control. See `shim.c`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::{Rng, RngExt};

use crate::{Cluster, DIRECTORY, EVENTS, eventually};

const SECTOR_BYTES: usize = 512;

/// A library that is preloaded into one daemon, and intercepts its syncs and its clock.
#[derive(Debug)]
pub struct Shim {
    folder: PathBuf,
    daemon: &'static str,
}

impl Shim {
    /// Builds the shim for a daemon of `cluster`.
    pub fn new(cluster: &Cluster, daemon: &'static str) -> Self {
        let folder = cluster.folder().join(format!("{daemon}.shim"));
        fs::create_dir_all(folder.join("synced")).unwrap();
        let mut compile = Command::new("cc");
        compile
            .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o"])
            .arg(folder.join("shim.so"));
        assert!(
            compile
                .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/src/shim.c"))
                .status()
                .unwrap()
                .success()
        );
        Self { folder, daemon }
    }

    /// A running cluster, with one of its daemons behind a shim.
    pub fn cluster(daemon: &'static str) -> (Cluster, Self) {
        let cluster = Cluster::builder().configure();
        let shim = Self::new(&cluster, daemon);
        shim.start(&cluster);
        let other = if daemon == DIRECTORY {
            EVENTS
        } else {
            DIRECTORY
        };
        cluster.start_daemon(other, &[]);
        cluster.wait_for_current_format();
        (cluster, shim)
    }

    /// The command that runs its daemon behind it.
    pub fn command(&self, cluster: &Cluster) -> Command {
        let mut command = cluster.daemon_command(self.daemon);
        command
            .env("LD_PRELOAD", self.folder.join("shim.so"))
            .env("SHIM_FOLDER", &self.folder);
        command
    }

    /// Starts its daemon behind it.
    pub fn start(&self, cluster: &Cluster) {
        cluster.start_command(self.daemon, &mut self.command(cluster));
    }

    /// Makes syncs wait, or lets them go on.
    pub fn set_stalled(&self, stalled: bool) {
        self.set_switch("stalled", false);
        self.set_switch("stall", stalled);
    }

    /// Waits until the daemon is stuck in a sync.
    #[track_caller]
    pub fn wait_for_stalled_sync(&self) {
        eventually("a sync is stalled", || self.folder.join("stalled").exists());
    }

    /// Lets the stalled sync go on, and waits until the daemon is stuck in the next.
    #[track_caller]
    pub fn pass_one_sync(&self) {
        self.set_switch("stalled", false);
        self.set_switch("pass", true);
        self.wait_for_stalled_sync();
    }

    /// Makes syncs fail, or work again.
    pub fn set_failing(&self, failing: bool) {
        self.set_switch("fail", failing);
    }

    /// How many syncs there have been.
    pub fn syncs(&self) -> u64 {
        self.folder
            .join("syncs")
            .metadata()
            .map_or(0, |syncs| syncs.len())
    }

    /// Sets the wall clock this many hours ahead.
    pub fn set_clock_ahead(&self, hours: usize) {
        fs::write(self.folder.join("leap"), vec![0; hours]).unwrap();
    }

    /// Kills the daemon, and leaves its files as a power cut may: each sector written since the
    /// last sync reached the disk with `survival_chance`, and reads as before or as zeros if it did
    /// not.
    pub fn cut_power(&self, cluster: &Cluster, survival_chance: f64, random: &mut impl Rng) {
        cluster.kill(self.daemon);
        self.set_stalled(false);
        self.lose_unsynced_sectors(&cluster.folder().join(self.daemon), survival_chance, random);
    }

    fn lose_unsynced_sectors(&self, path: &Path, survival_chance: f64, random: &mut impl Rng) {
        if path.is_dir() {
            for entry in fs::read_dir(path).unwrap() {
                self.lose_unsynced_sectors(&entry.unwrap().path(), survival_chance, random);
            }
            return;
        }
        let synced_path = self
            .folder
            .join("synced")
            .join(path.metadata().unwrap().ino().to_string());
        let written = fs::read(path).unwrap();
        let mut on_disk = fs::read(&synced_path).unwrap_or_default();
        if random.random_bool(survival_chance) {
            on_disk.resize(written.len(), 0);
        }
        for (old, new) in on_disk
            .chunks_mut(SECTOR_BYTES)
            .zip(written.chunks(SECTOR_BYTES))
        {
            let length = old.len().min(new.len());
            if old[..length] != new[..length] && random.random_bool(survival_chance) {
                old[..length].copy_from_slice(&new[..length]);
            }
        }
        fs::write(path, &on_disk).unwrap();
        fs::write(synced_path, on_disk).unwrap();
    }

    /// `shim.c` takes a switch to be on while a file of that name exists.
    fn set_switch(&self, switch: &str, on: bool) {
        let path = self.folder.join(switch);
        if on {
            fs::write(path, "").unwrap();
        } else {
            // The switch may be off already.
            let _ = fs::remove_file(path);
        }
    }
}
