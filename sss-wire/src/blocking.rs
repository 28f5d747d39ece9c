//! The client for programs without async.
//!
//! Its methods block, so they must not be called from inside an async runtime.
//!
//! ```no_run
//! use sss_wire::{Event, blocking::Client};
//!
//! let client = Client::from_default_config()?;
//! for location in client.find("process-manager")? {
//!     println!("{location}");
//! }
//! client.publish(&Event::new("backup", "finished", "/home"))?;
//! # Ok::<(), sss_wire::Error>(())
//! ```

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::{
    Config, Cursor, Error, Event, EventFilter, Info, Location, LocationFilter, Maintenance, Page,
    Paging, Received, Since, Subscription, SubscriptionFilter, SubscriptionStatus,
};

/// A [`crate::Client`] whose calls block. It has one background thread, and any number of threads
/// may share it.
#[derive(Clone, Debug)]
pub struct Client {
    inner: crate::Client,
    runtime: Arc<tokio::runtime::Runtime>,
}

/// Forwards methods to `self.inner`, and waits for them.
macro_rules! blocking {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)+) => {$(
        #[doc = concat!("The blocking form of [`crate::Client::", stringify!($name), "`].")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$output, Error> {
            self.runtime.block_on(self.inner.$name($($argument),*))
        }
    )+};
}

impl Client {
    /// See [`crate::Client::from_default_config`].
    pub fn from_default_config() -> Result<Self, Error> {
        Self::wrap(crate::Client::from_default_config()?)
    }

    /// See [`crate::Client::new`].
    pub fn new(config: Config) -> Result<Self, Error> {
        Self::wrap(crate::Client::new(config))
    }

    /// Wraps an async client, keeping its wires, timeout and patience. That client must not have
    /// been used yet, since its connections would belong to another runtime.
    pub fn wrap(inner: crate::Client) -> Result<Self, Error> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("sss-wire")
            .enable_all()
            .build();
        let runtime = runtime
            .map_err(|error| Error::Local(format!("cannot start a background thread: {error}")))?;
        Ok(Self {
            inner,
            runtime: Arc::new(runtime),
        })
    }

    blocking! {
        call(component: &str, message: impl AsRef<[u8]>) -> Bytes;
        get_info(component: &str) -> Info;
        find(component: &str) -> Vec<Location>;
        get_locations(filters: &[LocationFilter]) -> Vec<Location>;
        add_locations(locations: &[Location]) -> ();
        delete_locations(filters: &[LocationFilter]) -> Vec<Location>;
        add_maintenance(marks: &[Maintenance]) -> u64;
        get_maintenance() -> Vec<Maintenance>;
        delete_maintenance(hosts: &[&str], component: &str) -> Vec<Maintenance>;
        publish(event: &Event) -> ();
        publish_all(events: &[Event]) -> ();
        get_events(filters: &[EventFilter], paging: Paging) -> Page;
        add_subscriptions(subscriptions: &[Subscription]) -> ();
        get_subscriptions(filters: &[SubscriptionFilter]) -> Vec<SubscriptionStatus>;
        delete_subscriptions(filters: &[SubscriptionFilter]) -> Vec<SubscriptionStatus>;
    }

    /// The blocking form of [`crate::Client::hold`].
    pub fn hold(&self, location: Location) -> Result<Lease, Error> {
        self.lease(self.inner.hold(location))
    }

    /// The blocking form of [`crate::Client::hold_exclusive`].
    pub fn hold_exclusive(&self, location: Location) -> Result<Lease, Error> {
        self.lease(self.inner.hold_exclusive(location))
    }

    /// The blocking form of [`crate::Client::hold_in_turn`].
    pub fn hold_in_turn(&self, location: Location) -> Result<Lease, Error> {
        self.lease(self.inner.hold_in_turn(location))
    }

    fn lease(
        &self,
        take: impl Future<Output = Result<crate::Lease, Error>>,
    ) -> Result<Lease, Error> {
        Ok(Lease {
            inner: Some(self.runtime.block_on(take)?),
            runtime: self.runtime.clone(),
        })
    }

    /// The blocking form of [`crate::Client::watch`].
    pub fn watch(&self, filters: &[EventFilter], since: Since) -> Result<Watch, Error> {
        Ok(Watch {
            inner: self.runtime.block_on(self.inner.watch(filters, since))?,
            runtime: self.runtime.clone(),
        })
    }

    /// The blocking form of [`crate::Client::watch_latest`].
    pub fn watch_latest(&self, filters: &[EventFilter], since: Since) -> Result<Watch, Error> {
        Ok(Watch {
            inner: self
                .runtime
                .block_on(self.inner.watch_latest(filters, since))?,
            runtime: self.runtime.clone(),
        })
    }
}

/// A [`crate::Lease`] that the background thread renews. Dropping it removes the location.
#[derive(Debug)]
pub struct Lease {
    /// `None` once the lease has been released.
    inner: Option<crate::Lease>,
    runtime: Arc<tokio::runtime::Runtime>,
}

impl Lease {
    /// The blocking form of [`crate::Lease::set_down`].
    pub fn set_down(&self, reason: &str) -> Result<(), Error> {
        match &self.inner {
            Some(lease) => self.runtime.block_on(lease.set_down(reason)),
            None => Ok(()),
        }
    }

    /// The blocking form of [`crate::Lease::set_up`].
    pub fn set_up(&self) -> Result<(), Error> {
        match &self.inner {
            Some(lease) => self.runtime.block_on(lease.set_up()),
            None => Ok(()),
        }
    }

    /// Waits up to `time` for [`crate::Lease::turn_ended`]. Returns `None` if the turn goes on.
    pub fn turn_ended_within(&self, time: Duration) -> Option<String> {
        let lease = self.inner.as_ref()?;
        self.runtime
            .block_on(async { tokio::time::timeout(time, lease.turn_ended()).await.ok() })
    }

    /// The blocking form of [`crate::Lease::release`].
    pub fn release(mut self) -> Result<(), Error> {
        self.remove()
    }

    fn remove(&mut self) -> Result<(), Error> {
        match self.inner.take() {
            Some(lease) => self.runtime.block_on(lease.release()),
            None => Ok(()),
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            tracing::warn!("a location stays until its lease runs out: {error}");
        }
    }
}

/// A [`crate::Watch`] as an endless iterator.
#[derive(Debug)]
pub struct Watch {
    inner: crate::Watch,
    runtime: Arc<tokio::runtime::Runtime>,
}

impl Watch {
    /// Waits up to `time` for the next event or gap. Returns `None` if none has come.
    pub fn next_within(&mut self, time: Duration) -> Result<Option<Received>, Error> {
        self.runtime
            .block_on(async { tokio::time::timeout(time, self.inner.next()).await })
            .ok()
            .transpose()
    }

    /// See [`crate::Watch::cursor`].
    pub fn cursor(&self) -> Cursor {
        self.inner.cursor()
    }
}

impl Iterator for Watch {
    type Item = Result<Received, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.runtime.block_on(self.inner.next()))
    }
}
