//! A [`Component`]: a server, a client and a lease together, with subscriptions.
//!
//! This is how an event reaches a subscriber:
//!
//! 1. `Component::subscribe` opens an inbox for the stream, and sends its subscriptions to the
//!    event manager. A `resubscriber` task keeps sending them again, in case they get lost.
//! 2. The event manager connects to the component's port, and sends a *delivery*: a request that
//!    holds the stream's next events.
//! 3. `Dispatcher::handle` is the server's handler. It passes the delivery to `Inboxes::deliver`,
//!    which queues it for its stream and holds back the reply.
//! 4. `Events::next` hands out the events one by one, and drops repeats. The call after the last
//!    one releases the reply, in `finish_event`. That acknowledges the delivery, and the event
//!    manager sends the next.
//!
//! `builder` sets all this up.

mod builder;
mod dispatcher;
mod events;
mod inbox;
mod resubscriber;

use std::sync::Arc;

pub use builder::ComponentBuilder;
pub use events::Events;

use self::inbox::Inboxes;
use crate::server::Server;
use crate::{Client, Error, Event, EventFilter, Lease, LeaseNotices, Location, Publisher, Since};

/// A running component, which listens on a port and is registered in the service directory.
///
/// It renews its registration, and registers and subscribes again whenever that is needed, so it
/// survives restarts of either daemon. Start one with [`Component::builder`], as in the [crate's
/// example](crate#a-component).
#[derive(Debug)]
pub struct Component {
    client: Client,
    /// The same client with unlimited patience.
    publishing: Client,
    inboxes: Arc<Inboxes>,
    lease: Lease,
    server: Server,
}

impl Component {
    /// Returns a builder for a component called `name`.
    pub fn builder(name: impl Into<String>) -> ComponentBuilder {
        ComponentBuilder::new(name.into())
    }

    /// The location at which the component was first registered. If this machine's address changes,
    /// [`Component::notices`] reports the new one.
    pub fn location(&self) -> &Location {
        self.lease.location()
    }

    /// A client for calling other components. It retries for up to a minute while one is down.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Publishes an event from this component, and returns once it is stored.
    ///
    /// `msg` says what has happened, and `data` what it has happened to. If the event manager is
    /// down, this waits for it without limit.
    pub async fn publish(&self, msg: &str, data: &str) -> Result<(), Error> {
        self.publish_event(&Event::new(self.location().component(), msg, data))
            .await
    }

    /// Like [`Component::publish`], for an event with a body or a time.
    pub async fn publish_event(&self, event: &Event) -> Result<(), Error> {
        self.publishing.publish(event).await
    }

    /// Creates a [`Publisher`], which does not wait for each event. It too retries without limit.
    pub fn publisher(&self) -> Publisher {
        self.publishing.publisher()
    }

    /// Subscribes to the events that pass any of the filters. The subscription is live when this
    /// returns.
    ///
    /// `stream` is a name of your choice for this feed, under which the event manager stores its
    /// position. After a restart of this component, the same stream continues with the first event
    /// that was not handled. `since` says where a new stream starts.
    pub async fn subscribe(
        &self,
        stream: &str,
        filters: &[EventFilter],
        since: Since,
    ) -> Result<Events, Error> {
        Events::open(self, stream, filters, since).await
    }

    /// Marks the component as down, as [`Lease::set_down`] does. Its events are held back until it
    /// is up again.
    pub async fn set_down(&self, reason: &str) -> Result<(), Error> {
        self.lease.set_down(reason).await
    }

    /// Undoes [`Component::set_down`].
    pub async fn set_up(&self) -> Result<(), Error> {
        self.lease.set_up().await
    }

    /// Completes when a [standby](ComponentBuilder::standby) must stop its work, and returns the
    /// cause. Stop the work, and then shut the component down. See [`Lease::turn_ended`].
    pub async fn turn_ended(&self) -> String {
        self.lease.turn_ended().await
    }

    /// Returns a feed of what happens to the component's registration from now on.
    pub fn notices(&self) -> LeaseNotices {
        self.lease.notices()
    }

    /// Deregisters the component, and finishes the requests that it is handling. The event manager
    /// keeps its streams for its next run.
    pub async fn shutdown(self) -> Result<(), Error> {
        self.inboxes.close();
        let released = self.lease.release().await;
        self.server.shutdown().await;
        released
    }
}
