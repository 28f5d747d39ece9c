//! Takes the local locks and the directory's lease that a program needs.
//!
//! An exclusive program never starts without all of them. Any other program starts even if the
//! directory is down or another wrapper has its location, and is registered later.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sss_net::{Backoff, warn_throttled};
use sss_wire::advertise::{Advertised, Advertiser, LocalService};
use sss_wire::{Client, Error, Holding, Lease, Location, LocationField};
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use super::instance::Instance;
use crate::output::note;

/// How long to wait for the lock of another wrapper, in case that one has just been killed.
const WRAPPER_LOCK_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// The location to register, and how to hold it.
pub(super) struct Registration {
    pub(super) client: Client,
    /// Its host may be a placeholder, since the real one is chosen when it is registered.
    pub(super) location: Location,
    /// The value of `--host`.
    pub(super) host: Option<String>,
    pub(super) holding: Holding,
    pub(super) instance: Instance,
}

/// What the wrapper has acquired by the time that its program starts.
#[derive(Default)]
pub(super) struct Acquired {
    pub(super) wrapper_lock: Option<OwnedFd>,
    pub(super) program_lock: Option<OwnedFd>,
    pub(super) lease: Option<Lease>,
}

impl Registration {
    pub(super) fn is_exclusive(&self) -> bool {
        self.holding != Holding::Shared
    }

    /// Waits until the program may start. For an exclusive program, a directory that is down has
    /// `retry_timeout` to come up.
    pub(super) async fn acquire(&self, retry_timeout: Duration) -> Result<Acquired> {
        let lock_timeout = match self.holding {
            Holding::Owned {
                is_standby: true, ..
            } => Duration::MAX,
            _ => WRAPPER_LOCK_TIMEOUT,
        };
        let Ok(wrapper_lock) = timeout(lock_timeout, self.instance.lock_wrapper()).await else {
            let conflict = "another `sss-ctl run` on this machine has this component and port";
            if self.is_exclusive() {
                bail!("{conflict}; stop that one first (conflict)");
            }
            note(format_args!(
                "{conflict}, so this one registers only once that has ended"
            ));
            return Ok(Acquired::default());
        };
        let wrapper_lock = wrapper_lock.context("cannot take a lock")?;
        let program_lock = self.instance.lock_program().await;
        let program_lock = program_lock.context("cannot take a lock")?;
        let lease = if self.is_exclusive() {
            let client = self.client.with_patience(retry_timeout);
            Some(self.register(&client).await?)
        } else {
            match self.register(&self.client).await {
                Ok(lease) => Some(lease),
                Err(error) if error.is_transient_or_unknown() => {
                    note(format_args!(
                        "starting the program, and registering it later: {error}"
                    ));
                    None
                }
                Err(error) => return Err(error.into()),
            }
        };
        Ok(Acquired {
            wrapper_lock: Some(wrapper_lock),
            program_lock: Some(program_lock),
            lease,
        })
    }

    /// Keeps trying for the wrapper's lock and the lease, if the program started without them.
    pub(super) async fn acquire_missing(
        &self,
        wrapper_lock: &mut Option<OwnedFd>,
        lease: &SetOnce<Lease>,
    ) -> Infallible {
        if wrapper_lock.is_none() {
            *wrapper_lock = self.instance.lock_wrapper().await.ok();
        }
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        while !lease.initialized() {
            sleep(backoff.pause()).await;
            match self.register(&self.client).await {
                Ok(granted) => drop(lease.set(granted)),
                Err(error) => warn_throttled!("cannot register yet: {error}"),
            }
        }
        std::future::pending().await
    }

    async fn register(&self, client: &Client) -> Result<Lease, Error> {
        let advertiser =
            Advertiser::new(client.wires(), &self.location.protocol()).with_host(self.host.clone());
        let location = self.location.clone();
        let location_at = move |advertised: &Advertised| {
            Ok(location
                .clone()
                .with(LocationField::Host, &advertised.host)?)
        };
        let service = LocalService::new(advertiser, location_at);
        client.hold_local(service, self.holding.clone()).await
    }
}
