//! A cluster on `ssl`, with certificates from `sss-ctl` itself.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use sss_tests::{Cluster, DIRECTORY, EVENTS, Signal, eventually};
use sss_wire::{Client, Config};

use crate::support::Terminal;

/// Its daemons have the certificate `head`.
pub struct Secured(pub Cluster);

/// The folder of one certificate, with a copy of the configuration.
pub struct Holder<'a>(pub &'a Cluster, pub PathBuf);

impl Secured {
    pub fn start(rules: &str) -> Self {
        let secured = Self::configure(rules);
        [DIRECTORY, EVENTS]
            .into_iter()
            .for_each(|daemon| secured.0.start_daemon(daemon, &[]));
        secured
    }

    pub fn configure(rules: &str) -> Self {
        let secured = Self(Cluster::builder().wires(&["ssl"]).configure());
        secured.adopt(
            &secured.issue_from("authority", "head"),
            &["ca.pem", "host.pem", "host.key"],
        );
        secured.set_rules(rules);
        secured
    }

    pub fn issue(&self, name: &str) -> Holder<'_> {
        self.issue_from("authority", name)
    }

    /// The authority is made if it is new.
    pub fn issue_from(&self, authority: &str, name: &str) -> Holder<'_> {
        let cluster = &self.0;
        let folder = self.0.folder().join(authority);
        let shown = folder.display();
        let host = cluster.address(EVENTS, "ssl").ip();
        if !folder.exists() {
            cluster.run(&format!("init {shown} --tls"));
        }
        cluster.run(&format!(
            "issue {name} --config {shown}/sss.conf --into {shown} --host {host} --host 127.0.0.1"
        ));
        fs::copy(cluster.config_path(), folder.join(name).join("sss.conf")).unwrap();
        Holder(cluster, folder.join(name))
    }

    /// Gives the daemons some of a holder's files.
    pub fn adopt(&self, holder: &Holder<'_>, files: &[&str]) {
        files.iter().for_each(|file| {
            _ = fs::copy(holder.1.join(file), self.0.folder().join(file)).unwrap()
        });
    }

    pub fn set_rules(&self, rules: &str) {
        let text = fs::read_to_string(self.0.config_path()).unwrap();
        let kept: Vec<&str> = text
            .lines()
            .filter(|line| line.starts_with("<location") || line.starts_with("<wire"))
            .collect();
        fs::write(
            self.0.config_path(),
            format!("{}\n{rules}\n</locations>", kept.join("\n")),
        )
        .unwrap();
    }
}

impl Holder<'_> {
    pub fn client(&self) -> Client {
        Client::new(Config::load(self.1.join("sss.conf")).unwrap())
    }
}

impl Terminal for Holder<'_> {
    fn bare_command(&self) -> Command {
        let mut ctl = self.0.ctl();
        ctl.env("SSS_CONF", self.1.join("sss.conf"));
        ctl
    }
}

/// Sends both daemons SIGHUP, and waits until each has logged `outcome` once more.
#[track_caller]
pub fn reload(cluster: &Cluster, outcome: &str) {
    for daemon in [DIRECTORY, EVENTS] {
        let count = || cluster.log(daemon).matches(outcome).count();
        let before = count();
        cluster.signal(daemon, Signal::HUP);
        eventually(outcome, || count() > before);
    }
}
