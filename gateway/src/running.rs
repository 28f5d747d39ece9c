//! Starting, reloading and stopping a gateway.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, ensure};
use sss_daemon::{Address, Supervised, addresses_for, bind_tcp, descriptor_limit, exit_on_panic};
use sss_wire::{Client, Config, SERVICE_DIRECTORY};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::admin::{Admin, Parts};
use crate::api::Api;
use crate::certificate::Certificate;
use crate::context::Context;
use crate::dns::{self, LiveZone};
use crate::http::{Connections, Handler, Server};
use crate::limits::{DAEMON_TIMEOUT, OpenLimits};
use crate::metrics::Metrics;
use crate::registration::keep_registered;
use crate::tokens::{Token, Tokens, default_tokens_path};
use crate::watched::Watched;
use crate::{GATEWAY, Options};

/// A little under [`DAEMON_TIMEOUT`], so that the client's own error, which says more, comes first.
const CALL_TIMEOUT: Duration = Duration::from_secs(8);
/// How long a call retries. That outlasts a daemon's restart, since some senders drop a batch after
/// any error.
const RETRY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the first queries wait for the first zone, in place of a SERVFAIL.
const FIRST_ZONE_TIMEOUT: Duration = Duration::from_secs(1);
const DEREGISTRATION_TIMEOUT: Duration = Duration::from_secs(3);

/// A running gateway. Dropping it stops it without waiting.
pub struct Gateway {
    parts: Arc<Parts>,
    /// Each protocol, with its first socket.
    sockets: Vec<(&'static str, SocketAddr)>,
    temporary_token: Option<Token>,
    requests: TaskTracker,
    registrations: TaskTracker,
    stop: DropGuard,
}

impl Gateway {
    /// Reads its files, and listens. It does not wait for the daemons.
    pub async fn start(options: Options) -> Result<Self> {
        let serves_api = options.http.is_some() || options.https.is_some();
        ensure!(
            serves_api || options.dns.is_some(),
            "there is nothing to serve; give --http, --https or --dns, as in --http localhost:7090"
        );
        let config = check_config(Config::find(options.config.as_deref())?)?;
        let tokens_path = options.tokens.clone();
        let tokens_path = tokens_path.unwrap_or_else(|| default_tokens_path(&config));
        let client = Client::new(config)
            .with_timeout(CALL_TIMEOUT)
            .with_patience(RETRY_TIMEOUT);
        // A secret or a key that cannot be read shows now, and not at the first request.
        client.wires().default_wire()?;

        let limits = OpenLimits::within(options.descriptors.unwrap_or_else(descriptor_limit));
        let metrics = Metrics::new()?;
        let stop = CancellationToken::new();
        let temporary_token = options.has_temporary_token.then(Token::generate);
        let mut parts = Parts {
            client: client.clone(),
            metrics: metrics.clone(),
            connections: Connections::new(limits.http_connections),
            api: None,
            certificate: None,
            zone: None,
            has_refused_config: false.into(),
        };
        if serves_api {
            let tokens = Tokens::load(tokens_path, temporary_token.as_ref())?;
            parts.api = Some(Context::new(client, tokens, metrics, limits, stop.clone()).into());
        }
        if let (Some(chain), Some(key)) = (&options.cert_file, &options.key_file) {
            parts.certificate = Some(Watched::new(Certificate::load(chain, key)?).into());
        }
        if options.dns.is_some() {
            parts.zone = Some(LiveZone::new(options.origin()?).into());
        }
        let mut gateway = Self {
            parts: parts.into(),
            sockets: Vec::new(),
            temporary_token,
            requests: TaskTracker::new(),
            registrations: TaskTracker::new(),
            stop: stop.drop_guard(),
        };
        gateway.serve_api(&options).await?;
        gateway.serve_dns(&options, limits).await?;
        gateway.serve_admin(&options, limits).await?;
        gateway.announce();
        Ok(gateway)
    }

    /// Where it serves `http`, `https` or `dns`.
    pub fn address(&self, protocol: &str) -> Option<SocketAddr> {
        let found = self.sockets.iter().find(|(served, _)| *served == protocol);
        found.map(|(_, address)| *address)
    }

    /// The token that [`Options::has_temporary_token`] asks for.
    pub fn temporary_token(&self) -> Option<&str> {
        self.temporary_token.as_ref().map(|token| &*token.0)
    }

    async fn serve_api(&mut self, options: &Options) -> Result<()> {
        let Some(context) = self.parts.api.clone() else {
            return Ok(());
        };
        let connections = self.parts.connections.clone();
        if let Some(address) = &options.http {
            let server = self.server(Api(context.clone()), None, &connections);
            let bound = self.listen("http", address, server).await?;
            if !bound.ip().is_loopback() {
                tracing::warn!(
                    "--http is not on loopback, so tokens cross the network unencrypted; use --https"
                );
            }
            self.sockets.push(("http", bound));
        }
        if let (Some(address), Some(certificate)) = (&options.https, self.parts.certificate.clone())
        {
            let server = self.server(
                Api(context.clone()),
                Some(certificate.clone()),
                &connections,
            );
            let bound = self.listen("https", address, server).await?;
            self.sockets.push(("https", bound));
            self.spawn(async move { certificate.refresh_forever().await });
        }
        self.spawn(async move {
            tokio::join!(
                context.tokens.refresh_forever(),
                context.feed.run(&context.client)
            );
        });
        Ok(())
    }

    async fn serve_dns(&mut self, options: &Options, limits: OpenLimits) -> Result<()> {
        let (Some(address), Some(zone)) = (&options.dns, self.parts.zone.clone()) else {
            return Ok(());
        };
        let client = self.parts.client.clone();
        let sockets = dns::Sockets::bind(addresses_for("--dns", address, client.wires()).await?)?;
        self.sockets.push(("dns", sockets.addresses[0]));
        let running = zone.clone();
        self.spawn(async move { running.run(&client).await });
        drop(timeout(FIRST_ZONE_TIMEOUT, zone.loaded()).await);
        let connections = Connections::new(limits.dns_connections);
        zone.serve(
            sockets,
            self.parts.metrics.clone(),
            connections,
            self.stop_token(),
        )
    }

    async fn serve_admin(&self, options: &Options, limits: OpenLimits) -> Result<()> {
        let Some(address) = &options.admin else {
            return Ok(());
        };
        let connections = Connections::new(limits.admin_connections);
        let server = self.server(Admin::new(self.parts.clone()), None, &connections);
        let bound = self.listen("admin", address, server).await?;
        tracing::info!("the metrics of {GATEWAY} are at http://{bound}/metrics");
        Ok(())
    }

    fn announce(&self) {
        let version = env!("CARGO_PKG_VERSION");
        for &(protocol, socket) in &self.sockets {
            tracing::info!(version, "{GATEWAY} is listening on {protocol}://{socket}");
            let client = self.parts.client.clone();
            let registration = keep_registered(client, protocol, socket, self.stop_token());
            self.registrations.spawn(registration);
        }
    }

    fn server<H>(
        &self,
        handler: H,
        certificate: Option<Arc<Watched<Certificate>>>,
        connections: &Connections,
    ) -> Arc<Server<H>> {
        Arc::new(Server {
            handler,
            certificate,
            connections: connections.clone(),
            tasks: self.requests.clone(),
            stop: self.stop_token(),
        })
    }

    /// Serves on each socket that the `address` of an option stands for, and returns the first.
    async fn listen(
        &self,
        option: &str,
        address: &Address,
        server: Arc<Server<impl Handler>>,
    ) -> Result<SocketAddr> {
        let wires = self.parts.client.wires();
        let mut bound = Vec::new();
        for local in addresses_for(&format!("--{option}"), address, wires).await? {
            let (listener, address) = bind_tcp(option, local)?;
            self.spawn(server.clone().accept_all(listener));
            bound.push(address);
        }
        Ok(bound[0])
    }

    /// Runs `task` until the gateway stops.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(
            self.stop_token()
                .run_until_cancelled_owned(exit_on_panic(task)),
        );
    }

    fn stop_token(&self) -> CancellationToken {
        self.stop.token().clone()
    }
}

impl Supervised for Gateway {
    /// Each file that can be used counts, even if another cannot.
    async fn reload(&self) -> Result<()> {
        let wires = self.parts.client.wires().clone();
        let reload_config = move || {
            let config = check_config(Config::load(wires.config().path())?)?;
            anyhow::Ok(wires.reload(config)?)
        };
        let mut outcome = tokio::task::spawn_blocking(reload_config).await?;
        self.parts
            .has_refused_config
            .store(outcome.is_err(), Relaxed);
        if let Some(api) = &self.parts.api {
            outcome = outcome.and(api.tokens.reload().await);
        }
        if let Some(certificate) = &self.parts.certificate {
            outcome = outcome.and(certificate.reload().await);
        }
        outcome
    }

    async fn stop(self) {
        drop(self.stop);
        self.requests.close();
        self.registrations.close();
        let _ = tokio::join!(
            timeout(DAEMON_TIMEOUT, self.requests.wait()),
            timeout(DEREGISTRATION_TIMEOUT, self.registrations.wait()),
        );
        tracing::info!("{GATEWAY} has stopped");
    }
}

fn check_config(config: Config) -> Result<Config> {
    ensure!(
        config.locations_of(SERVICE_DIRECTORY).next().is_some(),
        "{} has no location of {SERVICE_DIRECTORY}",
        config.path().display()
    );
    Ok(config)
}
