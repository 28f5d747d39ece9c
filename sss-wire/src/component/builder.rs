//! Describing and starting a component.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Component;
use super::inbox::Inboxes;
use crate::client::FOREVER;
use crate::place::{default_host, default_wire, route_to_directory};
use crate::server::{Handler, Listener, Server};
use crate::{
    Act, Client, EVENT_MANAGER, Error, Location, LocationField, Refusal, RefusalKind, Reply,
    Request,
};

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
    exclusive: bool,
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
            exclusive: false,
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

    /// Listens on this address. The default is a free port on the interface that leads to the directory.
    pub fn bind(self, address: SocketAddr) -> Self {
        Self {
            bind: Some(address),
            ..self
        }
    }

    /// Registers this host. The default is the address that it listens on, or on `ssl` the machine's name.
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
            exclusive: true,
            ..self
        }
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
        let wire = self.wire.map_or_else(|| default_wire(wires), Ok)?;
        let address = match self
            .bind
            .map(|bind| bind.ip())
            .filter(|address| !address.is_unspecified())
        {
            Some(address) => address,
            None => route_to_directory(&wires.config()).await?,
        };
        let listener = Listener::bind(
            wires,
            &wire,
            self.bind.unwrap_or((address, 0).into()),
            &[&self.name],
        )?;

        let host = self
            .host
            .unwrap_or_else(|| default_host(listener.wire(), address));
        let location = Location::new(
            &self.name,
            &host,
            listener.address().port(),
            listener.wire(),
        )?;
        let location = location.with_ttl(self.ttl)?;
        let location = self
            .fields
            .iter()
            .try_fold(location, |location, (field, value)| {
                location.with(*field, value)
            })?;

        let inboxes = Arc::new(Inboxes::default());
        let server = Server::start(
            [listener],
            Dispatcher {
                inboxes: inboxes.clone(),
                handler: self.handler,
            },
        );
        let lease = if self.exclusive {
            client.hold_exclusive(location).await
        } else {
            client.hold(location).await
        }?;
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
        match (
            sss_schemas::reply::Delivery::decode(request.body()),
            &self.handler,
        ) {
            // Whoever may deliver can make up any event.
            (Some(Ok(delivery)), _) => match request.check_access(Act::Publish, [EVENT_MANAGER]) {
                Ok(()) => self.inboxes.deliver(delivery, &request).await.into(),
                Err(refusal) => refusal.into(),
            },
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
