//! Checking and adopting a configuration, at the start and on each reload.
//!
//! A reload changes everything or nothing: the wires get the new configuration only after every
//! check has passed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;
use sss_schemas::Quoted;
use sss_wire::wire::{MUNGE, Wires};
use sss_wire::{Act, Config, SERVICE_DIRECTORY};
use tokio::task::spawn_blocking;

use crate::certificates::{OwnCertificate, expiry_of};
use crate::listen::{self, Endpoint};
use crate::{Access, Options, Reading, daemon_user};

/// Holds what a new configuration must fit, and how the last reload went.
#[derive(Debug)]
pub(crate) struct Reloader {
    component: &'static str,
    options: Arc<Options>,
    listening: Vec<Endpoint>,
    /// Whether the last reload was refused.
    has_failed: AtomicBool,
    /// This is `None` unless the daemon serves `ssl`.
    certificate: Mutex<Option<OwnCertificate>>,
    /// When the certificate for etcd expires. That certificate is read only at the start.
    etcd_expiry: Option<u64>,
}

impl Reloader {
    pub(crate) fn start(
        component: &'static str,
        options: Arc<Options>,
        listening: Vec<Endpoint>,
        config: &Config,
    ) -> Result<Self> {
        // Connecting to etcd reports a file that cannot be read.
        let for_etcd = options.etcd_cert_file.as_deref();
        let etcd_expiry =
            for_etcd.and_then(|own| expiry_of(own, options.etcd_ca_file.as_deref()).ok());
        let reloader = Self {
            component,
            options,
            listening,
            has_failed: false.into(),
            certificate: Mutex::default(),
            etcd_expiry,
        };
        let certificate = reloader.load_certificate(config, &reloader.listening)?;
        reloader.check_rules(config, certificate.as_ref())?;
        *reloader.certificate.lock() = certificate;
        // The daemon starts even so: its other wires work, and a clock that is wrong at boot gets
        // set.
        if let Some(problem) = reloader.certificate_problem() {
            tracing::error!("not ready: {problem}");
        }
        Ok(reloader)
    }

    /// Reads the configuration again, and changes nothing unless all of it can be used.
    pub(crate) async fn reload(self: &Arc<Self>, wires: &Wires) -> Result<()> {
        let attempt = async {
            let old = wires.config();
            let path = old.path().to_owned();
            let new = spawn_blocking(|| Config::load(path)).await??;
            check_directory_stays(&old, &new)?;
            let endpoints = self.check_same_sockets(&new, wires).await?;
            self.check_daemon_user(&new).await?;
            let reloader = self.clone();
            let wires = wires.clone();
            spawn_blocking(move || reloader.adopt(new, &endpoints, &wires)).await?
        };
        let outcome = attempt.await;
        self.has_failed.store(outcome.is_err(), Relaxed);
        outcome
    }

    /// Refuses a configuration under which it could not serve on `munge`, if it does that.
    pub(crate) async fn check_daemon_user(&self, config: &Config) -> Result<()> {
        if self.listening.iter().any(|endpoint| endpoint.wire == MUNGE) {
            daemon_user::check(config, self.component).await
        } else {
            Ok(())
        }
    }

    /// Why peers would refuse the daemon's certificate at this moment, if they would.
    pub(crate) fn certificate_problem(&self) -> Option<String> {
        self.certificate.lock().as_ref()?.problem()
    }

    pub(crate) fn readings(&self) -> Vec<Reading> {
        let mut readings = vec![Reading::new(
            "sss_reload_failed",
            "Whether the last reload was refused.",
            self.has_failed.load(Relaxed).into(),
        )];
        if let Some(certificate) = &*self.certificate.lock() {
            readings.push(Reading::new(
                "sss_certificate_expiry_timestamp_seconds",
                "When the daemon's certificate, or one in its chain, expires.",
                certificate.expiry,
            ));
        }
        if let Some(expiry) = self.etcd_expiry {
            readings.push(Reading::new(
                "sss_etcd_certificate_expiry_timestamp_seconds",
                "When the certificate that it shows to etcd, or one in its chain, expires.",
                expiry,
            ));
        }
        readings
    }

    /// Refuses a change to where the daemon listens. Returns the endpoints with the host names that
    /// `new` gives them.
    async fn check_same_sockets(&self, new: &Config, wires: &Wires) -> Result<Vec<Endpoint>> {
        let wanted_before = listen::wanted(self.component, &self.options, &wires.config());
        let wanted = listen::wanted(self.component, &self.options, new);
        if wanted == wanted_before {
            return Ok(self.listening.clone());
        }
        let before = listen::local_endpoints(&wanted_before, &self.options, wires)
            .await?
            .endpoints;
        let after = listen::local_endpoints(&wanted, &self.options, wires)
            .await?
            .endpoints;
        let [sockets_before, sockets] = [&before, &after].map(|endpoints| {
            endpoints
                .iter()
                .map(Endpoint::socket)
                .collect::<BTreeSet<_>>()
        });
        ensure!(
            sockets == sockets_before,
            "{} changes where {} listens, which takes a restart",
            new.path().display(),
            self.component
        );
        Ok(after)
    }

    fn adopt(&self, config: Config, endpoints: &[Endpoint], wires: &Wires) -> Result<()> {
        let certificate = self.load_certificate(&config, endpoints)?;
        if let Some(problem) = certificate.as_ref().and_then(OwnCertificate::problem) {
            bail!(problem);
        }
        self.check_rules(&config, certificate.as_ref())?;
        wires.reload(config)?;
        *self.certificate.lock() = certificate;
        Ok(())
    }

    fn load_certificate(
        &self,
        config: &Config,
        endpoints: &[Endpoint],
    ) -> Result<Option<OwnCertificate>> {
        let mut hosts: Vec<String> = endpoints
            .iter()
            .filter(|endpoint| endpoint.wire == "ssl")
            .map(|endpoint| endpoint.host.clone())
            .collect();
        if hosts.is_empty() {
            return Ok(None);
        }
        // With --listen, the host need not be the one that clients ask for.
        if !self.options.listen.is_empty() {
            hosts.clear();
        }
        OwnCertificate::load(config, hosts).map(Some)
    }

    fn warn_of_ways_around_rules(&self, config: &Config) {
        let has_no_rules = |wire: &&str| match *wire {
            "ssl" | MUNGE => false,
            "challenge" => true,
            _ => self.options.allow_unauthenticated == Some(Access::Write),
        };
        let wires = || self.listening.iter().map(|endpoint| &*endpoint.wire);
        if (config.has_rules() || wires().any(|wire| wire == MUNGE))
            && let Some(wire) = wires().find(has_no_rules)
        {
            tracing::warn!(
                "<access> rules hold only on ssl and munge, and clients on {wire} may change anything"
            );
        }
    }

    /// Refuses rules that would lock the daemon itself out.
    fn check_rules(&self, config: &Config, certificate: Option<&OwnCertificate>) -> Result<()> {
        self.warn_of_ways_around_rules(config);
        let Some(own) = certificate else {
            return Ok(());
        };
        ensure!(
            config
                .rights_of(&own.name)
                .allow(Act::Publish, self.component),
            "the <access> rules in {} do not let this daemon's own certificate publish as {}; \
             put <access certificate={} as=\"*\"/> first among them",
            config.path().display(),
            self.component,
            Quoted(&own.name)
        );
        Ok(())
    }
}

/// Refuses a `new` configuration that has lost the service directory, since a running process could
/// then find no one.
fn check_directory_stays(old: &Config, new: &Config) -> Result<()> {
    let has_directory = |config: &Config| config.locations_of(SERVICE_DIRECTORY).next().is_some();
    ensure!(
        has_directory(new) || !has_directory(old),
        "{} has no location of {SERVICE_DIRECTORY}",
        new.path().display()
    );
    Ok(())
}
