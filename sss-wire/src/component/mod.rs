//! A running component: it listens, is registered, publishes and subscribes.

mod builder;
mod events;
mod inbox;
mod keeper;

use std::sync::Arc;

pub use builder::ComponentBuilder;
pub use events::Events;

use self::inbox::Inboxes;
use crate::server::Server;
use crate::{Client, Error, Event, EventFilter, Lease, LeaseNotices, Location, Publisher, Since};

/// A component that is listening and registered under a lease.
///
/// It renews the lease, registers and subscribes again when it must, and rides out restarts of either daemon.
/// See the [crate's example](crate).
#[derive(Debug)]
pub struct Component {
    client: Client,
    /// The same client, with no limit to its patience.
    publishing: Client,
    inboxes: Arc<Inboxes>,
    lease: Lease,
    server: Server,
}

impl Component {
    /// Starts to describe the component `name`.
    pub fn builder(name: impl Into<String>) -> ComponentBuilder {
        ComponentBuilder::new(name.into())
    }

    /// Where it was registered. If this machine's address changes, [`Component::notices`] tells
    /// where it has moved.
    pub fn location(&self) -> &Location {
        self.lease.location()
    }

    /// A client for calling other components. It waits up to a minute for one that is down.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Publishes an event from this component, and returns once it is stored, however long the event manager is down.
    pub async fn publish(&self, msg: &str, data: &str) -> Result<(), Error> {
        self.publish_event(&Event::new(self.location().component(), msg, data))
            .await
    }

    /// As [`Component::publish`], for an event with a body or a time.
    pub async fn publish_event(&self, event: &Event) -> Result<(), Error> {
        self.publishing.publish(event).await
    }

    /// A way to publish without waiting for each event, and with the same patience.
    pub fn publisher(&self) -> Publisher {
        self.publishing.publisher()
    }

    /// Subscribes to the events that pass any of the filters. The subscription is live when this returns.
    ///
    /// `stream` names the feed, and the event manager keeps its position: after a restart of this component it goes
    /// on with the first event that was not handled. `since` says where it starts the first time.
    pub async fn subscribe(
        &self,
        stream: &str,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Events, Error> {
        Events::open(self, stream, filters, since).await
    }

    /// As [`Lease::set_down`]. Its events wait until it is up again.
    pub async fn set_down(&self, reason: &str) -> Result<(), Error> {
        self.lease.set_down(reason).await
    }

    /// As [`Lease::set_up`].
    pub async fn set_up(&self) -> Result<(), Error> {
        self.lease.set_up().await
    }

    /// As [`Lease::turn_ended`], for a [standby](ComponentBuilder::standby). Stop its work, and then shut it down.
    pub async fn turn_ended(&self) -> String {
        self.lease.turn_ended().await
    }

    /// What happens to its lease from now on.
    pub fn notices(&self) -> LeaseNotices {
        self.lease.notices()
    }

    /// Deregisters, and finishes the requests in hand. Its streams stay, for its next run.
    pub async fn shutdown(self) -> Result<(), Error> {
        self.inboxes.close();
        let released = self.lease.release().await;
        self.server.shutdown().await;
        released
    }
}
