//! Taking on a configuration, at the start or on SIGHUP.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use sss_schemas::Quoted;
use sss_wire::internal::Certificate;
use sss_wire::wire::Wires;
use sss_wire::{Act, Config};

use crate::{Access, Options, Reading};

/// How taking on the configuration has gone.
#[derive(Debug, Default)]
pub(crate) struct Reloads {
    has_failed: AtomicBool,
    /// When its certificate expires, in seconds since 1970. It is 0 if it serves none.
    expiry: AtomicU64,
}

impl Reloads {
    /// Reads the configuration again, and changes nothing unless all of it can be used.
    pub(crate) fn reload(&self, component: &str, listening: &[String], options: &Options, wires: &Wires) -> Result<()> {
        let attempt = || {
            let config = Config::load(wires.config().path())?;
            let expiry = check(component, listening, options, &config)?;
            wires.reload(config)?;
            self.expiry.store(expiry, Relaxed);
            Ok(())
        };
        let outcome = attempt();
        self.has_failed.store(outcome.is_err(), Relaxed);
        outcome
    }

    pub(crate) fn start(component: &str, listening: &[String], options: &Options, config: &Config) -> Result<Self> {
        Ok(Self { has_failed: false.into(), expiry: check(component, listening, options, config)?.into() })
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
}

/// Refuses rules that would lock the daemon itself out, and returns when its certificate expires.
fn check(component: &str, listening: &[String], options: &Options, config: &Config) -> Result<u64> {
    let is_open =
        |wire: &&String| *wire == "challenge" || *wire != "ssl" && options.allow_unauthenticated == Some(Access::Write);
    if let Some(wire) = listening.iter().find(is_open).filter(|_| config.rights_of("").is_some()) {
        tracing::warn!("<access> rules hold only on ssl, and clients on {wire} may change anything");
    }
    if !listening.iter().any(|wire| wire == "ssl") {
        return Ok(0);
    }
    let own = Certificate::read_all(&config.tls_files()?.certificate)?.swap_remove(0);
    ensure!(
        config.rights_of(&own.name).is_none_or(|rights| rights.allow(Act::Publish, component)),
        "the <access> rules in {} do not let this daemon's own certificate publish as {component}; \
         put <access certificate={} as=\"*\"/> first among them",
        config.path().display(),
        Quoted(&own.name)
    );
    Ok(own.not_after.duration_since(UNIX_EPOCH).map_or(0, |time| time.as_secs()))
}
