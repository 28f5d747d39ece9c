//! Finding components and talking to them.

mod exchange;
mod health;
mod history;
mod lease;
mod publisher;
mod resume;
mod routes;
mod watch;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sss_schemas::{reply, request, xml};
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

pub use health::lacks_extension;
pub use lease::{Holding, Lease, LeaseNotice, LeaseNotices};
pub use publisher::Publisher;
use routes::in_order_of_trial;
pub use watch::Watch;

use self::exchange::{Call, Repeat};
use self::lease::Subject;
use self::publisher::Outbox;
use self::routes::Routes;
use crate::advertise::{Advertiser, LocalService};
use crate::wire::munge::MUNGE;
use crate::wire::{Connection, Wires};
use crate::{
    Config, EVENT_MANAGER, Error, Event, EventFilter, Info, Location, LocationFilter, Page, Paging,
    Refusal, SERVICE_DIRECTORY, Since, Subscription, SubscriptionFilter, SubscriptionStatus,
};
use sss_net::{FOREVER, Retry};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Finds components by name and talks to them. Clones share their connections.
///
/// A component's locations are tried by lowest tier, and calls spread over equals. A call moves on to another
/// location if nothing was sent yet, or if it is safe to repeat; otherwise a lost reply is [`Error::OutcomeUnknown`].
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
#[derive(Clone, Debug)]
pub struct Client {
    wires: Wires,
    routes: Arc<Routes>,
    outbox: Arc<Outbox>,
    /// The first registrations of leases, which outlive a caller that gives up.
    registrations: TaskTracker,
    timeout: Duration,
    patience: Duration,
}

impl Client {
    /// A client for the configuration in `$SSS_CONF`, the user's configuration folder or `/etc/sss.conf`.
    pub fn from_default_config() -> Result<Self, Error> {
        Ok(Self::new(Config::find(None)?))
    }

    /// A client with the built-in wires. It connects when it is first used.
    pub fn new(config: Config) -> Self {
        Self::with_wires(Wires::new(config))
    }

    /// A client that also knows wires of your own.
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

    /// Sets how long one round over a component's locations may take. The default is 30 s.
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            timeout: timeout.min(FOREVER),
            outbox: Arc::default(),
            ..self.clone()
        }
    }

    /// Sets how long a call keeps trying while its peer is down or `unavailable`. The default is not at all.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self {
            patience: patience.min(FOREVER),
            outbox: Arc::default(),
            ..self.clone()
        }
    }

    /// Its wires and configuration.
    pub fn wires(&self) -> &Wires {
        &self.wires
    }

    /// Sends any message to a component, and returns its reply, even if that is an `<error>`.
    pub async fn call(&self, component: &str, message: impl AsRef<[u8]>) -> Result<Bytes, Error> {
        self.exchange(&Call::raw(component, message.as_ref())).await
    }

    /// Opens a connection of your own to the first of a component's locations that answers.
    pub async fn connect(&self, component: &str) -> Result<Connection, Error> {
        let (deadline, locations) = (Instant::now() + self.timeout, self.find(component).await?);
        let (mut attempts, mut objection) = (Vec::new(), None);
        for (i, location) in locations.iter().enumerate() {
            // A silent location must leave time for the next.
            let share = deadline.saturating_duration_since(Instant::now())
                / if i + 1 < locations.len() { 2 } else { 1 };
            match Connection::open(&self.wires, location, share).await {
                Ok(connection) => return Ok(connection),
                Err(Error::Unreachable {
                    attempts: failed, ..
                }) => attempts.extend(failed),
                Err(error) => objection = objection.or(Some(error)),
            }
        }
        Err(Error::gravest(component, attempts, objection))
    }

    /// Asks a daemon for its version and extensions.
    pub async fn get_info(&self, component: &str) -> Result<Info, Error> {
        self.ask(
            Call::command(component, request::GET_INFO, Repeat::Read),
            reply::info,
        )
        .await
    }

    /// A component's locations, in the order in which to try them: those in `sss.conf`, or else the directory's.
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
        in_order_of_trial(&mut locations, |location| location);
        Ok(locations)
    }

    /// The directory's locations that pass any of the filters. Those that are down are left out,
    /// unless a filter is [`including_down`](LocationFilter::including_down).
    pub async fn get_locations(&self, filters: &[LocationFilter]) -> Result<Vec<Location>, Error> {
        let get = async |filters: &[LocationFilter]| {
            self.ask_directory(&request::get(filters)?, Repeat::Read, reply::locations)
                .await
        };
        // Only a caller on `munge` needs the users, and the first release does not know them.
        if !self.wires.config().mentions_wire(MUNGE) {
            let found = get(filters).await?;
            if found.iter().all(|location| location.protocol() != MUNGE) {
                return Ok(found);
            }
        }
        let showing_user = filters.iter().cloned().map(LocationFilter::showing_user);
        match get(&showing_user.collect::<Vec<_>>()).await {
            Err(error) if lacks_extension(&error, "user") => get(filters).await,
            outcome => outcome,
        }
    }

    /// Registers locations, or renews their leases. To keep a lease renewed, use [`Client::hold`].
    pub async fn add_locations(&self, locations: &[Location]) -> Result<(), Error> {
        let request = request::add_locations(locations, false);
        self.add_written_locations(&request).await
    }

    /// Registers a location that has a `ttl`, and keeps it registered until the lease is released or dropped.
    pub async fn hold(&self, location: Location) -> Result<Lease, Error> {
        Lease::take(self, Subject::Fixed(location.into()), Holding::Shared).await
    }

    /// As [`Client::hold`], but refused with `conflict` if the component has any other location.
    pub async fn hold_exclusive(&self, location: Location) -> Result<Lease, Error> {
        Lease::take(self, Subject::Fixed(location.into()), Holding::Exclusive).await
    }

    /// Waits until the component has no other location, and then holds its name alone.
    ///
    /// It takes no turn while its host is in maintenance. [`Lease::turn_ended`] says when to stop.
    pub async fn hold_in_turn(&self, location: Location) -> Result<Lease, Error> {
        Lease::take(self, Subject::Fixed(location.into()), Holding::standby()).await
    }

    /// Holds the location of a service on this machine, and moves it when the machine's address changes.
    pub async fn hold_local(
        &self,
        service: LocalService,
        holding: Holding,
    ) -> Result<Lease, Error> {
        Lease::take(self, Subject::Local(service.into()), holding).await
    }

    /// Waits until each `hold` that was cancelled has taken back what it may have registered.
    #[doc(hidden)]
    pub async fn finish_cancelled_holds(&self) {
        self.registrations.close();
        self.registrations.wait().await;
    }

    /// The address at which the rest of the cluster reaches this machine. `SSS_HOST` overrides it.
    ///
    /// A server that is no [`Component`](crate::Component) can register it with [`Client::hold`].
    pub async fn own_address(&self) -> Result<IpAddr, Error> {
        let advertiser = Advertiser::new(&self.wires, &self.wires.default_wire()?);
        self.choose_address(&advertiser).await
    }

    /// The addresses of a host, for talking to a location in a protocol of your own.
    ///
    /// Answers are cached, and an old one stands in while the name server gives none.
    pub async fn resolve(&self, host: &str) -> io::Result<Vec<IpAddr>> {
        let resolving = self.wires.resolver().resolve(host, 0);
        let addresses = tokio::time::timeout(self.timeout, resolving).await??;
        Ok(addresses.iter().map(SocketAddr::ip).collect())
    }

    /// Has `advertiser` choose an address. At boot, the directory's name and network get time to come up.
    #[doc(hidden)]
    pub async fn choose_address(&self, advertiser: &Advertiser) -> Result<IpAddr, Error> {
        let mut retry = Retry::within(self.patience.max(self.timeout));
        loop {
            match advertiser.choose_address(self.timeout).await {
                Err(error) if error.is_transient() => retry.pause_or(error).await?,
                outcome => return outcome,
            }
        }
    }

    /// How long one round over a component's locations may take.
    #[doc(hidden)]
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Removes the registered locations that pass any of the filters, and returns them.
    pub async fn delete_locations(
        &self,
        filters: &[LocationFilter],
    ) -> Result<Vec<Location>, Error> {
        self.ask(
            Call::command(SERVICE_DIRECTORY, &request::delete(filters)?, Repeat::Never),
            reply::locations,
        )
        .await
    }

    /// Publishes an event, and returns once it is stored. Concurrent calls share a request.
    ///
    /// Retries never store it twice. To publish many from one task without waiting for each, use a [`Publisher`].
    pub async fn publish(&self, event: &Event) -> Result<(), Error> {
        self.publish_all(std::slice::from_ref(event)).await
    }

    /// Publishes events of up to 16 MiB together: all of them are stored, or none.
    pub async fn publish_all(&self, events: &[Event]) -> Result<(), Error> {
        publisher::publish(self, events).await
    }

    /// A way to publish without waiting for each event. Its events are in order with each other, and with no others.
    pub fn publisher(&self) -> Publisher {
        Publisher::new(self.clone())
    }

    /// One page of the events that pass any of the filters.
    pub async fn get_events(&self, filters: &[EventFilter], paging: Paging) -> Result<Page, Error> {
        let request = request::get_events(filters, paging)?;
        let call = Call {
            wait: paging.wait.unwrap_or_default(),
            ..Call::command(EVENT_MANAGER, &request, Repeat::Read)
        };
        let page = self.ask(call, Page::decode).await;
        page.map_err(|error| history::explain(error, [paging.since, paging.until]))
    }

    /// Follows the events that pass any of the filters. This needs no port and no registration.
    pub async fn watch(&self, filters: &[EventFilter], since: Since) -> Result<Watch, Error> {
        Watch::start(self, filters, Paging::since(since)).await
    }

    /// Gives the present state and then the changes: of the events from `since` on that are the
    /// newest of their `component` and `data`, those that pass a filter, and then all new ones that do.
    pub async fn watch_latest(
        &self,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Watch, Error> {
        Watch::start(self, filters, Paging::since(since).only_latest()).await
    }

    /// Adds subscriptions. They are live when this returns.
    pub async fn add_subscriptions(&self, subscriptions: &[Subscription]) -> Result<(), Error> {
        let repeat = if subscriptions.iter().any(Subscription::moves) {
            Repeat::Never
        } else {
            Repeat::Safe
        };
        let request = request::add_subscriptions(subscriptions)?;
        self.ask(Call::command(EVENT_MANAGER, &request, repeat), |text| {
            reply::expect(text, "subscriptions")
        })
        .await
        .map_err(|error| history::explain(error, subscriptions.iter().map(Subscription::since)))
    }

    /// The subscriptions that pass any of the filters.
    pub async fn get_subscriptions(
        &self,
        filters: &[SubscriptionFilter],
    ) -> Result<Vec<SubscriptionStatus>, Error> {
        self.ask(
            Call::command(EVENT_MANAGER, &request::get(filters)?, Repeat::Read),
            reply::subscriptions,
        )
        .await
    }

    /// Removes the subscriptions that pass any of the filters, and returns them.
    pub async fn delete_subscriptions(
        &self,
        filters: &[SubscriptionFilter],
    ) -> Result<Vec<SubscriptionStatus>, Error> {
        self.ask(
            Call::command(EVENT_MANAGER, &request::delete(filters)?, Repeat::Never),
            reply::subscriptions,
        )
        .await
    }

    /// Publishes `<event>` elements under a producer id and batch number that the caller keeps.
    #[doc(hidden)]
    pub async fn publish_batch(
        &self,
        producer: &str,
        batch: u64,
        events: &str,
    ) -> Result<(), Error> {
        let request = [
            &request::add_event_start(producer, batch),
            events,
            request::ADD_EVENT_END,
        ]
        .concat();
        self.ask(
            Call::command(EVENT_MANAGER, &request, Repeat::Safe),
            |text| reply::expect(text, "events"),
        )
        .await
    }

    /// Sends an `<add-location>` that the caller wrote, as safely as [`Client::add_locations`] does.
    #[doc(hidden)]
    pub async fn add_written_locations(&self, request: &str) -> Result<(), Error> {
        self.ask_directory(request, Repeat::Safe, |text| {
            reply::expect(text, "locations")
        })
        .await
    }

    /// Sends a request that changes nothing to a daemon. An `<error>` is a failure.
    #[doc(hidden)]
    pub async fn read_from_daemon(&self, daemon: &str, request: &str) -> Result<Bytes, Error> {
        self.exchange(&Call::command(daemon, request, Repeat::Read))
            .await
    }

    async fn ask<T>(
        &self,
        call: Call<'_>,
        read: impl FnOnce(&str) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        let bytes = self.exchange(&call).await?;
        xml::decode(&bytes)
            .map_err(Refusal::from)
            .and_then(|text| read(&text))
            .map_err(|refusal| Error::BadReply {
                component: call.component.into(),
                cause: refusal.message().into(),
            })
    }
}
