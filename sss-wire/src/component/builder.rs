//! Describing and starting a component.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use sss_schemas::Field;

use sss_net::FOREVER;

use super::Component;
use super::dispatcher::{BoxedHandler, Dispatcher};
use super::inbox::Inboxes;
use crate::advertise::{Advertised, Advertiser, LocalService};
use crate::server::{Handler, Listener, Server};
use crate::{Client, Error, Holding, Location, LocationField};

const DEFAULT_TTL: Duration = Duration::from_secs(30);
const CLIENT_PATIENCE: Duration = Duration::from_secs(60);

/// Configures and starts a [`Component`]. Every setting has a default.
#[must_use]
pub struct ComponentBuilder {
    name: String,
    client: Option<Client>,
    wire: Option<String>,
    bind: Option<SocketAddr>,
    host: Option<String>,
    ttl: Duration,
    /// The optional fields of the location. They are validated in `start`.
    fields: Vec<(LocationField, String)>,
    holding: Holding,
    handler: Option<BoxedHandler>,
}

impl ComponentBuilder {
    pub(super) fn new(name: String) -> Self {
        Self {
            name,
            client: None,
            wire: None,
            bind: None,
            host: None,
            ttl: DEFAULT_TTL,
            fields: Vec::new(),
            holding: Holding::Shared,
            handler: None,
        }
    }

    /// Uses this client's configuration, wires and timeout, rather than the default configuration.
    pub fn client(self, client: &Client) -> Self {
        Self {
            client: Some(client.clone()),
            ..self
        }
    }

    /// Sets the wire to listen on, which is the `protocol` of the component's location. The default
    /// is [`Wires::default_wire`](crate::wire::Wires::default_wire).
    #[doc(alias = "protocol")]
    pub fn wire(self, wire: impl Into<String>) -> Self {
        Self {
            wire: Some(wire.into()),
            ..self
        }
    }

    /// Sets the address to listen on. The default is a free port, on an address that suits the
    /// registered host.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self {
            bind: Some(address),
            ..self
        }
    }

    /// Sets the host to register. The default is `$SSS_HOST`, or else a [name or
    /// address](crate::advertise) of this machine that the rest of the cluster can reach.
    pub fn host(self, host: impl Into<String>) -> Self {
        Self {
            host: Some(host.into()),
            ..self
        }
    }

    /// Sets how long the location stays registered after a crash, in whole seconds. The default is
    /// 30 s.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Sets the location's tier. Clients try lower tiers first.
    pub fn tier(self, tier: i64) -> Self {
        self.field(LocationField::Tier, tier.to_string())
    }

    /// Sets the version of the component's messages, which clients can see in its location.
    pub fn schema_version(self, version: impl Into<String>) -> Self {
        self.field(LocationField::SchemaVersion, version.into())
    }

    /// Stores free text in the location, for other components to read.
    pub fn meta(self, meta: impl Into<String>) -> Self {
        self.field(LocationField::Meta, meta.into())
    }

    /// Makes [`start`](Self::start) fail with `conflict` if the component has another location.
    pub fn exclusive(self) -> Self {
        Self {
            holding: Holding::Exclusive,
            ..self
        }
    }

    /// Makes [`start`](Self::start) wait until the component has no other location, and then hold
    /// its name alone. [`Component::turn_ended`] says when it must stop.
    pub fn standby(self) -> Self {
        Self {
            holding: Holding::standby(),
            ..self
        }
    }

    /// Registers the component as down for `reason`, until [`Component::set_up`] is called.
    pub fn down(self, reason: impl Into<String>) -> Self {
        self.field(LocationField::Down, reason.into())
    }

    /// Answers requests with `handler`. Without one, every request is refused as `unknown-command`.
    pub fn serve(self, handler: impl Handler) -> Self {
        let handler = Arc::new(handler);
        let boxed: BoxedHandler = Arc::new(move |request| {
            let handler = handler.clone();
            Box::pin(async move { handler.handle(request).await })
        });
        Self {
            handler: Some(boxed),
            ..self
        }
    }

    /// Starts to listen, and registers the component. It waits up to a minute for a directory that
    /// is down.
    pub async fn start(self) -> Result<Component, Error> {
        let client = self
            .client
            .map_or_else(Client::from_default_config, Ok)?
            .with_patience(CLIENT_PATIENCE);
        let wires = client.wires();
        let wire = self.wire.map_or_else(|| wires.default_wire(), Ok)?;
        let bind = {
            let wires = wires.clone();
            let wire = wire.clone();
            let name = self.name.clone();
            move |address| Listener::bind(&wires, &wire, address, &[&name])
        };
        // The settings are validated now, on a location with a placeholder host and port, so that a
        // mistake shows even while the network is down.
        let host = self.host.as_deref().unwrap_or("localhost");
        wires.get(&wire)?;
        let protocol = LocationField::Protocol.normalize(&wire);
        let mut template = Location::new(&self.name, host, 1, &protocol)?.with_ttl(self.ttl)?;
        for (field, value) in &self.fields {
            template = template.with(*field, value)?;
        }
        let fixed_listener = self.bind.map(&bind).transpose()?;
        let fixed_port = fixed_listener
            .as_ref()
            .map(|listener| listener.address().port());

        let inboxes = Arc::new(Inboxes::default());
        let dispatcher = Dispatcher {
            inboxes: inboxes.clone(),
            handler: self.handler,
        };
        let server = Server::start(fixed_listener, dispatcher);
        let late_listeners = server.late_listeners();
        // Without a fixed address, each choice of host gets a new listener, which replaces the
        // last.
        let mut listener_guard = None;
        let describe = move |choice: &Advertised| {
            let port = match fixed_port {
                Some(port) => port,
                None => {
                    let listener = bind((choice.listen, 0).into())?;
                    let port = listener.address().port();
                    listener_guard.replace(late_listeners.add(listener)?);
                    port
                }
            };
            let location = template.clone().with(LocationField::Host, &choice.host)?;
            Ok(location.with(LocationField::Port, &port.to_string())?)
        };
        let advertiser = Advertiser::new(wires, &wire)
            .with_host(self.host)
            .bound_to(self.bind.map(|address| address.ip()));
        let service = LocalService::new(advertiser, describe);
        let lease = client.hold_local(service, self.holding).await?;
        Ok(Component {
            publishing: client.with_patience(FOREVER),
            client,
            inboxes,
            lease,
            server,
        })
    }

    fn field(mut self, field: LocationField, value: String) -> Self {
        self.fields.push((field, value));
        self
    }
}

impl fmt::Debug for ComponentBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ComponentBuilder")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
