//! Describing and starting a component.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use sss_schemas::reply::Delivery;
use sss_schemas::{Field, Quoted};

use super::Component;
use super::inbox::Inboxes;
use crate::advertise::LocalService;
use crate::advertise::{Advertised, Advertiser};
use crate::client::Holding;
use crate::server::{Handler, Listener, Server};
use crate::{Client, Error, Location, LocationField, Refusal, RefusalKind, Reply, Request};
use sss_net::FOREVER;

const DEFAULT_TTL: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(60);

type BoxedHandler = Arc<dyn Fn(Request) -> BoxFuture<'static, Reply> + Send + Sync>;

/// Describes a [`Component`]. Every setting has a default.
#[must_use]
pub struct ComponentBuilder {
    name: String,
    client: Option<Client>,
    wire: Option<String>,
    bind: Option<SocketAddr>,
    host: Option<String>,
    ttl: Duration,
    fields: Vec<(LocationField, String)>,
    holding: Holding,
    handler: Option<BoxedHandler>,
}

impl ComponentBuilder {
    pub(super) fn new(name: String) -> Self {
        let (ttl, fields) = (DEFAULT_TTL, Vec::new());
        Self {
            name,
            client: None,
            wire: None,
            bind: None,
            host: None,
            ttl,
            fields,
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

    /// Listens on this wire, its location's `protocol`. The default is the directory's, and one that authenticates if it has several.
    #[doc(alias = "protocol")]
    pub fn wire(self, wire: impl Into<String>) -> Self {
        Self {
            wire: Some(wire.into()),
            ..self
        }
    }

    /// Listens on this address. The default is a free port wherever its host leads.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self {
            bind: Some(address),
            ..self
        }
    }

    /// Registers this host. The default is `$SSS_HOST`, or else a name or address of this machine
    /// that the rest of the cluster can reach.
    pub fn host(self, host: impl Into<String>) -> Self {
        Self {
            host: Some(host.into()),
            ..self
        }
    }

    /// Sets how long its location outlives a crash, in whole seconds. The default is 30.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Sets its tier. Clients try lower tiers first.
    pub fn tier(self, tier: i64) -> Self {
        self.field(LocationField::Tier, tier.to_string())
    }

    /// Sets the version of its messages.
    pub fn schema_version(self, version: impl Into<String>) -> Self {
        self.field(LocationField::SchemaVersion, version.into())
    }

    /// Leaves text in its location for other components to read.
    pub fn meta(self, meta: impl Into<String>) -> Self {
        self.field(LocationField::Meta, meta.into())
    }

    /// Refuses to start, with `conflict`, if the component has another location.
    pub fn exclusive(self) -> Self {
        Self {
            holding: Holding::Exclusive,
            ..self
        }
    }

    /// Has [`start`](Self::start) wait until the component has no other location, and then hold its
    /// name alone. [`Component::turn_ended`] says when it must stop.
    pub fn standby(self) -> Self {
        Self {
            holding: Holding::standby(),
            ..self
        }
    }

    /// Starts as down for this reason, until [`Component::set_up`].
    pub fn down(self, reason: impl Into<String>) -> Self {
        self.field(LocationField::Down, reason.into())
    }

    /// Answers requests with `handler`. Without one, every request is an `unknown-command`.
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

    /// Listens and registers. It waits up to a minute for a directory that is down.
    pub async fn start(self) -> Result<Component, Error> {
        let client = self
            .client
            .map_or_else(Client::from_default_config, Ok)?
            .with_patience(PATIENCE);
        let wires = client.wires();
        let wire = self.wire.map_or_else(|| wires.default_wire(), Ok)?;
        let bind = {
            let wires = wires.clone();
            let (wire, name) = (wire.clone(), self.name.clone());
            move |address| Listener::bind(&wires, &wire, address, &[&name])
        };
        // Mistakes should show at once, and not only when the network is up.
        let host = self.host.as_deref().unwrap_or("localhost");
        wires.get(&wire)?;
        let protocol = LocationField::Protocol.normalize(&wire);
        let mut template = Location::new(&self.name, host, 1, &protocol)?.with_ttl(self.ttl)?;
        for (field, value) in &self.fields {
            template = template.with(*field, value)?;
        }
        let fixed = self.bind.map(&bind).transpose()?;
        let fixed_port = fixed.as_ref().map(|listener| listener.address().port());

        let inboxes = Arc::new(Inboxes::default());
        let dispatcher = Dispatcher {
            inboxes: inboxes.clone(),
            handler: self.handler,
        };
        let server = Server::start(fixed, dispatcher);
        let late_listeners = server.late_listeners();
        let mut listening = None;
        let describe = move |choice: &Advertised| {
            let port = match fixed_port {
                Some(port) => port,
                None => {
                    let listener = bind((choice.listen, 0).into())?;
                    let port = listener.address().port();
                    listening.replace(late_listeners.add(listener)?);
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

/// Sends deliveries to their streams, and everything else to the author's handler.
struct Dispatcher {
    inboxes: Arc<Inboxes>,
    handler: Option<BoxedHandler>,
}

impl Handler for Dispatcher {
    async fn handle(&self, request: Request) -> Reply {
        if let Err(refusal) = request.check_delivering() {
            return refusal.into();
        }
        match (Delivery::decode(request.body()), &self.handler) {
            // This port may have been another component's, whose location has yet to expire.
            (
                Some(Ok(Delivery {
                    notify: Some(notify),
                    ..
                })),
                _,
            ) if notify != request.component() => {
                let message = format!(
                    "this is {}, not {}",
                    Quoted(request.component()),
                    Quoted(&notify)
                );
                Refusal::unavailable(message).into()
            }
            (Some(Ok(delivery)), _) => self.inboxes.deliver(delivery, &request).await.into(),
            (Some(Err(refusal)), _) => refusal.into(),
            (None, Some(handler)) => handler(request).await,
            (None, None) => Refusal::new(
                RefusalKind::UnknownCommand,
                "this component answers no requests",
            )
            .into(),
        }
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.inboxes.close();
    }
}
