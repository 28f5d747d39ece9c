//! A cluster on `ssl`, with certificates from `sss-ctl` itself.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use sss_tests::{Cluster, DIRECTORY, EVENTS, Signal, eventually};
use sss_wire::{Client, Config};

use crate::support::Terminal;

/// A cluster on `ssl` whose daemons have the certificate `head`.
pub struct SecuredCluster {
    pub cluster: Cluster,
}

/// The folder of one certificate, with a copy of the configuration.
pub struct CertificateHolder<'a> {
    pub cluster: &'a Cluster,
    pub folder: PathBuf,
}

impl SecuredCluster {
    pub fn start(rules: &str) -> Self {
        let secured = Self::configure(rules);
        secured.cluster.start_daemons();
        secured
    }

    pub fn configure(rules: &str) -> Self {
        let cluster = Cluster::builder().wires(&["ssl"]).configure();
        let secured = Self { cluster };
        secured.adopt(
            &secured.issue_from("authority", "head"),
            &["ca.pem", "host.pem", "host.key"],
        );
        secured.set_rules(rules);
        secured
    }

    pub fn issue(&self, name: &str) -> CertificateHolder<'_> {
        self.issue_from("authority", name)
    }

    /// Issues a certificate from `authority`, which is made if it is new.
    pub fn issue_from(&self, authority: &str, name: &str) -> CertificateHolder<'_> {
        let cluster = &self.cluster;
        let folder = self.cluster.folder().join(authority);
        let shown = folder.display();
        let host = cluster.address(EVENTS, "ssl").ip();
        if !folder.exists() {
            cluster.run(&format!("init {shown} --tls"));
        }
        cluster.run(&format!(
            "issue {name} --config {shown}/sss.conf --into {shown} --host {host} --host 127.0.0.1"
        ));
        fs::copy(cluster.config_path(), folder.join(name).join("sss.conf")).unwrap();
        CertificateHolder {
            cluster,
            folder: folder.join(name),
        }
    }

    /// Gives the daemons some of a holder's files.
    pub fn adopt(&self, holder: &CertificateHolder<'_>, files: &[&str]) {
        for file in files {
            fs::copy(holder.folder.join(file), self.cluster.folder().join(file)).unwrap();
        }
    }

    pub fn set_rules(&self, rules: &str) {
        let text = fs::read_to_string(self.cluster.config_path()).unwrap();
        let kept: Vec<&str> = text
            .lines()
            .filter(|line| line.starts_with("<location") || line.starts_with("<wire"))
            .collect();
        fs::write(
            self.cluster.config_path(),
            format!("{}\n{rules}\n</locations>", kept.join("\n")),
        )
        .unwrap();
    }
}

impl CertificateHolder<'_> {
    pub fn client(&self) -> Client {
        Client::new(Config::load(self.folder.join("sss.conf")).unwrap())
    }
}

impl Terminal for CertificateHolder<'_> {
    fn bare_command(&self) -> Command {
        let mut ctl = self.cluster.ctl();
        ctl.env("SSS_CONF", self.folder.join("sss.conf"));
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
