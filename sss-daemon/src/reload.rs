//! Taking on a configuration, at the start or on SIGHUP.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use anyhow::{Context as _, Result, ensure};
use sss_schemas::Quoted;
use sss_wire::internal::{Certificate, Credentials};
use sss_wire::wire::Wires;
use sss_wire::{Act, Config, SERVICE_DIRECTORY};

use crate::listen::{self, Plan};
use crate::{Access, Options, Reading};

/// What a new configuration must fit, and how taking one on has gone.
#[derive(Debug)]
pub(crate) struct Reloads {
    component: &'static str,
    options: Arc<Options>,
    listening: Vec<Plan>,
    has_failed: AtomicBool,
    /// When its certificate expires, in seconds since 1970. It is 0 if it serves none.
    expiry: AtomicU64,
}

impl Reloads {
    pub(crate) fn start(
        component: &'static str,
        options: Arc<Options>,
        listening: Vec<Plan>,
        config: &Config,
    ) -> Result<Self> {
        let reloads = Self {
            component,
            options,
            listening,
            has_failed: false.into(),
            expiry: 0.into(),
        };
        Ok(Self {
            expiry: reloads.check_rules(config)?.into(),
            ..reloads
        })
    }

    /// Reads the configuration again, and changes nothing unless all of it can be used.
    pub(crate) fn reload(&self, wires: &Wires) -> Result<()> {
        let attempt = || {
            let config = Config::load(wires.config().path())?;
            self.check_reachable(&wires.config(), &config)?;
            let expiry = self.check_rules(&config)?;
            wires.reload(config)?;
            self.expiry.store(expiry, Relaxed);
            Ok(())
        };
        let outcome = attempt();
        self.has_failed.store(outcome.is_err(), Relaxed);
        outcome
    }

    pub(crate) fn readings(&self) -> impl Iterator<Item = Reading> {
        let failed = Reading::new(
            "sss_reload_failed",
            "Whether the last reload was refused.",
            self.has_failed.load(Relaxed).into(),
        );
        let expiry = Some(self.expiry.load(Relaxed)).filter(|expiry| *expiry > 0);
        let help = "When the daemon's certificate expires.";
        expiry
            .map(|expiry| Reading::new("sss_certificate_expiry_timestamp_seconds", help, expiry))
            .into_iter()
            .chain([failed])
    }

    /// Refuses a change that would cut a working daemon off.
    fn check_reachable(&self, old: &Config, new: &Config) -> Result<()> {
        let (path, has_directory) = (new.path().display(), |config: &Config| {
            config.locations_of(SERVICE_DIRECTORY).next().is_some()
        });
        ensure!(
            has_directory(new) || !has_directory(old),
            "{path} has no location of {SERVICE_DIRECTORY}"
        );
        let plans = listen::plan(self.component, &self.options, &Wires::new(new.clone()))?;
        let [before, after] = [&self.listening, &plans]
            .map(|plans| plans.iter().map(Plan::socket).collect::<BTreeSet<_>>());
        ensure!(
            before == after,
            "{path} changes where {} listens, which takes a restart",
            self.component
        );
        if self.serves_tls() {
            // With --listen, the host need not be the one that clients ask for.
            let named = plans
                .iter()
                .filter(|plan| plan.wire == "ssl" && self.options.listen.is_empty());
            let checked = Credentials::load(new)?.check_own(named.map(|plan| plan.host.as_str()));
            checked.context(
                "clients would refuse the new certificate, or its authority is not in the ca-file",
            )?;
        }
        Ok(())
    }

    /// Refuses rules that would lock the daemon itself out, and returns when its certificate expires.
    fn check_rules(&self, config: &Config) -> Result<u64> {
        let takes_changes = |wire: &&str| {
            *wire == "challenge"
                || *wire != "ssl" && self.options.allow_unauthenticated == Some(Access::Write)
        };
        if let Some(wire) = self
            .listening
            .iter()
            .map(|plan| &*plan.wire)
            .find(takes_changes)
            .filter(|_| config.rights_of("").is_some())
        {
            tracing::warn!(
                "<access> rules hold only on ssl, and clients on {wire} may change anything"
            );
        }
        if !self.serves_tls() {
            return Ok(0);
        }
        let own = Certificate::read_all(&config.tls_files()?.certificate)?.swap_remove(0);
        ensure!(
            config
                .rights_of(&own.name)
                .is_none_or(|rights| rights.allow(Act::Publish, self.component)),
            "the <access> rules in {} do not let this daemon's own certificate publish as {}; \
             put <access certificate={} as=\"*\"/> first among them",
            config.path().display(),
            self.component,
            Quoted(&own.name)
        );
        Ok(own
            .not_after
            .duration_since(UNIX_EPOCH)
            .map_or(0, |time| time.as_secs()))
    }

    fn serves_tls(&self) -> bool {
        self.listening.iter().any(|plan| plan.wire == "ssl")
    }
}
