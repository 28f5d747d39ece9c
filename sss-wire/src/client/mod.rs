//! The [`Client`]: finding components and talking to them.
//!
//! This file has the public methods. Most of them write a request with `sss_schemas::request`, and
//! pass it on to `exchange`.
//!
//! | Module | Job |
//! |---|---|
//! | `exchange` | Takes one request to its reply, with failover and retries. Start here. |
//! | `routes` | Caches locations, their failures and idle connections. |
//! | `lease` | Keeps a location registered. |
//! | `outbox`, `publisher` | Gather published events into batches, and send those. |
//! | `watch`, `resume` | Follow the event log by long polling. |
//! | `compat` | Recognises older daemons. |
//! | `internal` | Has the methods that only this project's crates use. |

mod compat;
mod exchange;
mod internal;
mod lease;
mod outbox;
mod publisher;
mod resume;
mod routes;
mod watch;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sss_net::FOREVER;
use sss_schemas::{Field, reply, request};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use self::compat::explain_old_event_manager;
use self::exchange::{Call, Idempotence};
use self::lease::Registrant;
use self::outbox::Outbox;
use self::routes::{Routes, sort_by_tier};
use crate::advertise::{Advertiser, LocalService};
use crate::wire::{Connection, MUNGE, Wires};
use crate::{
    Config, EVENT_MANAGER, Error, Event, EventFilter, Info, Location, LocationField,
    LocationFilter, Maintenance, Page, Paging, SERVICE_DIRECTORY, Since, Subscription,
    SubscriptionFilter, SubscriptionStatus,
};

pub use compat::lacks_extension;
pub use lease::{Holding, Lease, LeaseNotice, LeaseNotices};
pub use publisher::Publisher;
pub use watch::Watch;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Finds components by name and talks to them, and to the two daemons.
///
/// Clones are cheap, and share their connections.
///
/// ```no_run
/// use sss_wire::{Client, Event};
///
/// # async fn run() -> Result<(), sss_wire::Error> {
/// let client = Client::from_default_config()?;
/// let reply = client.call("process-manager", "<get-process-groups/>").await?;
/// client.publish(&Event::new("health-check", "node-down", "node017")).await?;
/// # Ok(()) }
/// ```
///
/// # Failover and retries
///
/// A call tries a component's locations starting with the lowest tier, and calls spread over the
/// locations of one tier. It moves on to the next location if nothing has been sent yet, or if the
/// request is safe to repeat. Otherwise a lost reply is [`Error::OutcomeUnknown`].
///
/// One pass over the locations is a *round*, and the [timeout](Client::with_timeout) bounds it. The
/// client's [*patience*](Client::with_patience) is how long it keeps starting new rounds while the
/// component is down.
#[derive(Clone, Debug)]
pub struct Client {
    wires: Wires,
    routes: Arc<Routes>,
    outbox: Arc<Outbox>,
    /// The tasks that make the first registration of a lease. They outlive a caller that is
    /// cancelled.
    registrations: TaskTracker,
    pub(crate) timeout: Duration,
    patience: Duration,
}

/// # Setting up
impl Client {
    /// Creates a client for the configuration in `$SSS_CONF`, the user's configuration folder or
    /// `/etc/sss.conf`.
    pub fn from_default_config() -> Result<Self, Error> {
        Ok(Self::new(Config::find(None)?))
    }

    /// Creates a client with the built-in wires. It connects only when it is first used.
    pub fn new(config: Config) -> Self {
        Self::with_wires(Wires::new(config))
    }

    /// Creates a client that uses `wires`, which can include [wires of your own](crate::wire).
    pub fn with_wires(wires: Wires) -> Self {
        Self {
            wires,
            routes: Arc::default(),
            outbox: Arc::default(),
            registrations: TaskTracker::new(),
            timeout: DEFAULT_TIMEOUT,
            patience: Duration::ZERO,
        }
    }

    /// Returns a client on which one round over a component's locations may take `timeout`. The
    /// default is 30 s.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout: timeout.min(FOREVER),
            outbox: Arc::default(),
            ..self.clone()
        }
    }

    /// Returns a client whose calls keep retrying for `patience` while the peer is down or answers
    /// `unavailable`. The default is zero.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self {
            patience: patience.min(FOREVER),
            outbox: Arc::default(),
            ..self.clone()
        }
    }

    /// The client's wires, which also hold its configuration.
    pub fn wires(&self) -> &Wires {
        &self.wires
    }
}

/// # Calling components
impl Client {
    /// Sends any message to a component and returns its reply, even if the reply is an `<error>`.
    ///
    /// The client cannot know whether the message is safe to repeat, so it never sends it again
    /// once it may have been handled.
    pub async fn call(&self, component: &str, message: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.exchange(&Call::raw(component, message.as_ref())).await
    }

    /// Opens a connection of your own to the first of a component's locations that answers.
    pub async fn connect(&self, component: &str) -> Result<Connection, Error> {
        let deadline = Instant::now() + self.timeout;
        let locations = self.find(component).await?;
        let mut attempts = Vec::new();
        let mut other_error = None;
        for (index, location) in locations.iter().enumerate() {
            // A location that does not answer must leave time for the next.
            let left = deadline.saturating_duration_since(Instant::now());
            let is_last = index + 1 == locations.len();
            let time = if is_last { left } else { left / 2 };
            match Connection::open(&self.wires, location, time).await {
                Ok(connection) => return Ok(connection),
                Err(Error::Unreachable {
                    attempts: failed, ..
                }) => attempts.extend(failed),
                Err(error) => other_error = other_error.or(Some(error)),
            }
        }
        Err(Error::from_failed_attempts(
            component,
            attempts,
            other_error,
        ))
    }

    /// Asks a daemon for its version and extensions.
    pub async fn get_info(&self, component: &str) -> Result<Info, Error> {
        self.command(
            Call::command(component, request::GET_INFO, Idempotence::ReadOnly),
            reply::info,
        )
        .await
    }
}

/// # Locations
impl Client {
    /// Returns a component's locations, in the order in which to try them.
    ///
    /// If `sss.conf` has any for the component, the directory is not asked.
    pub async fn find(&self, component: &str) -> Result<Vec<Location>, Error> {
        let mut locations: Vec<Location> = self
            .wires
            .config()
            .locations_of(component)
            .cloned()
            .collect();
        if locations.is_empty() && component != SERVICE_DIRECTORY {
            locations = self
                .get_locations(&[LocationFilter::all().component(component).exact()])
                .await?;
        }
        sort_by_tier(&mut locations, |location| location);
        Ok(locations)
    }

    /// Returns the registered locations that pass any of the filters.
    ///
    /// Locations that are down are left out, unless the filter is
    /// [`including_down`](LocationFilter::including_down).
    pub async fn get_locations(&self, filters: &[LocationFilter]) -> Result<Vec<Location>, Error> {
        // Only a caller on `munge` needs each location's user. Others do not ask for it, since a
        // directory of the first release would refuse that.
        if !self.wires.config().mentions_wire(MUNGE) {
            let found = self.get_locations_showing(filters, &[]).await?;
            if found.iter().all(|location| location.protocol() != MUNGE) {
                return Ok(found);
            }
        }
        self.get_locations_showing(filters, &[LocationField::User])
            .await
    }

    /// Looks up locations with their opt-in `fields`. A directory that is too old for one of those
    /// is asked again without it.
    async fn get_locations_showing(
        &self,
        filters: &[LocationFilter],
        fields: &[LocationField],
    ) -> Result<Vec<Location>, Error> {
        let mut fields = fields.to_vec();
        loop {
            let showing = |filter: &LocationFilter| filter.clone().showing(&fields);
            let request = request::get(&filters.iter().map(showing).collect::<Vec<_>>())?;
            let outcome = self
                .directory_command(&request, Idempotence::ReadOnly, reply::locations)
                .await;
            let Err(error) = &outcome else {
                return outcome;
            };
            let is_unknown = |field: &LocationField| lacks_extension(error, field.name());
            let Some(index) = fields.iter().position(is_unknown) else {
                return outcome;
            };
            fields.remove(index);
        }
    }

    /// Registers locations, or renews their leases. To keep a lease renewed, use [`Client::hold`].
    pub async fn add_locations(&self, locations: &[Location]) -> Result<(), Error> {
        let request = request::add_locations(locations, false);
        self.add_written_locations(&request).await
    }

    /// Removes the registered locations that pass any of the filters, and returns them.
    pub async fn delete_locations(
        &self,
        filters: &[LocationFilter],
    ) -> Result<Vec<Location>, Error> {
        self.command(
            Call::command(
                SERVICE_DIRECTORY,
                &request::delete(filters)?,
                Idempotence::NotIdempotent,
            ),
            reply::locations,
        )
        .await
    }

    /// Registers a location, and keeps renewing it until the returned [`Lease`] is released or
    /// dropped. The location must have a `ttl`.
    pub async fn hold(&self, location: Location) -> Result<Lease, Error> {
        Lease::acquire(self, Registrant::Fixed(location.into()), Holding::Shared).await
    }

    /// Like [`Client::hold`], but it is refused with `conflict` if the component has any other
    /// location.
    pub async fn hold_exclusive(&self, location: Location) -> Result<Lease, Error> {
        Lease::acquire(self, Registrant::Fixed(location.into()), Holding::Exclusive).await
    }

    /// Waits as a standby until the component has no other location, and then holds its name alone.
    ///
    /// The time for which it holds the name is its *turn*, and [`Lease::turn_ended`] says when that
    /// is over. No turn starts while the location's host is in maintenance.
    pub async fn hold_in_turn(&self, location: Location) -> Result<Lease, Error> {
        Lease::acquire(self, Registrant::Fixed(location.into()), Holding::standby()).await
    }

    /// Like [`Client::hold`], for a service on this machine. It chooses the host, and moves the
    /// location when the machine's address changes.
    ///
    /// See [`advertise`](crate::advertise) for an example.
    pub async fn hold_local(
        &self,
        service: LocalService,
        holding: Holding,
    ) -> Result<Lease, Error> {
        Lease::acquire(self, Registrant::Local(service.into()), holding).await
    }

    /// Returns the address at which the rest of the cluster reaches this machine. `$SSS_HOST`
    /// overrides it.
    ///
    /// A server that is not a [`Component`](crate::Component) can register that address with
    /// [`Client::hold`].
    pub async fn own_address(&self) -> Result<IpAddr, Error> {
        let advertiser = Advertiser::new(&self.wires, &self.wires.default_wire()?);
        self.choose_address(&advertiser).await
    }

    /// Returns the addresses of a host, for talking to a location in a protocol of your own.
    ///
    /// Answers are cached, and an old answer is used while the name server gives no new one.
    pub async fn resolve(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        let resolving = self.wires.resolver().resolve(host, 0);
        let addresses = tokio::time::timeout(self.timeout, resolving).await??;
        Ok(addresses.iter().map(SocketAddr::ip).collect())
    }
}

/// # Maintenance
impl Client {
    /// Stores marks that keep matching locations down. Returns how many locations they cover now.
    ///
    /// A mark's host is compared with the host that was registered, which is often an address.
    pub async fn add_maintenance(&self, marks: &[Maintenance]) -> Result<u64, Error> {
        let request = request::add_maintenance(marks);
        self.directory_command(&request, Idempotence::Idempotent, reply::covered_locations)
            .await
    }

    /// Returns all the maintenance marks, oldest first.
    pub async fn get_maintenance(&self) -> Result<Vec<Maintenance>, Error> {
        self.directory_command(
            request::GET_MAINTENANCE,
            Idempotence::ReadOnly,
            reply::maintenance,
        )
        .await
    }

    /// Ends maintenance for the hosts that match any of the globs `hosts`, in the marks whose
    /// component matches the glob `component`.
    ///
    /// A mark can cover many hosts, so this returns only the parts of marks that were removed.
    pub async fn delete_maintenance(
        &self,
        hosts: &[&str],
        component: &str,
    ) -> Result<Vec<Maintenance>, Error> {
        let request = request::delete_maintenance(hosts, component)?;
        self.directory_command(&request, Idempotence::NotIdempotent, reply::maintenance)
            .await
    }
}

/// # Events
impl Client {
    /// Publishes an event, and returns once the event manager has stored it.
    ///
    /// The client's own retries never store it twice. Concurrent calls share a request. To publish
    /// many events from one task without waiting for each, use a [`Publisher`].
    pub async fn publish(&self, event: &Event) -> Result<(), Error> {
        self.publish_all(std::slice::from_ref(event)).await
    }

    /// Publishes events atomically: all of them are stored, or none. Together they may take up to
    /// 16 MiB.
    pub async fn publish_all(&self, events: &[Event]) -> Result<(), Error> {
        outbox::publish(self, events).await
    }

    /// Creates a [`Publisher`], which does not wait for each event.
    ///
    /// Its events keep their order among themselves, but not relative to events published in other
    /// ways.
    pub fn publisher(&self) -> Publisher {
        Publisher::new(self.clone())
    }

    /// Returns one page of the stored events that pass any of the filters.
    pub async fn get_events(&self, filters: &[EventFilter], paging: Paging) -> Result<Page, Error> {
        let request = request::get_events(filters, paging)?;
        let call = Call {
            wait: paging.wait.unwrap_or_default(),
            ..Call::command(EVENT_MANAGER, &request, Idempotence::ReadOnly)
        };
        let page = self.command(call, Page::decode).await;
        page.map_err(|error| explain_old_event_manager(error, [paging.since, paging.until]))
    }

    /// Follows the events that pass any of the filters, starting at `since`.
    ///
    /// A watch needs no port and no registration, but the event manager does not remember its
    /// position. For that, use [`Component::subscribe`](crate::Component::subscribe).
    pub async fn watch(&self, filters: &[EventFilter], since: Since) -> Result<Watch, Error> {
        Watch::start(self, filters, Paging::since(since)).await
    }

    /// Like [`Client::watch`], but it gives the present state first, and then the changes.
    ///
    /// The present state is the *latest events*: the newest event for each pair of `component` and
    /// `data`. The watch yields those that pass a filter and are not older than `since`, and then
    /// every new event that passes.
    pub async fn watch_latest(
        &self,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Watch, Error> {
        Watch::start(self, filters, Paging::since(since).only_latest()).await
    }
}

/// # Subscriptions
///
/// These manage subscriptions by hand. A component receives events with
/// [`Component::subscribe`](crate::Component::subscribe).
impl Client {
    /// Adds subscriptions. They are live when this returns.
    pub async fn add_subscriptions(&self, subscriptions: &[Subscription]) -> Result<(), Error> {
        // Moving a stream a second time would rewind it.
        let idempotence = if subscriptions.iter().any(Subscription::moves) {
            Idempotence::NotIdempotent
        } else {
            Idempotence::Idempotent
        };
        let request = request::add_subscriptions(subscriptions)?;
        self.command(
            Call::command(EVENT_MANAGER, &request, idempotence),
            |text| reply::expect(text, "subscriptions"),
        )
        .await
        .map_err(|error| {
            explain_old_event_manager(error, subscriptions.iter().map(Subscription::since))
        })
    }

    /// Returns the subscriptions that pass any of the filters.
    pub async fn get_subscriptions(
        &self,
        filters: &[SubscriptionFilter],
    ) -> Result<Vec<SubscriptionStatus>, Error> {
        self.command(
            Call::command(
                EVENT_MANAGER,
                &request::get(filters)?,
                Idempotence::ReadOnly,
            ),
            reply::subscriptions,
        )
        .await
    }

    /// Removes the subscriptions that pass any of the filters, and returns them.
    pub async fn delete_subscriptions(
        &self,
        filters: &[SubscriptionFilter],
    ) -> Result<Vec<SubscriptionStatus>, Error> {
        self.command(
            Call::command(
                EVENT_MANAGER,
                &request::delete(filters)?,
                Idempotence::NotIdempotent,
            ),
            reply::subscriptions,
        )
        .await
    }
}
