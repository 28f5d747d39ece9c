//! Starting and stopping a daemon.
//!
//! A start checks all that it can before it loads the state, and a daemon with no replicas loads
//! before it listens. A stop goes the other way: requests, background tasks, and last the journal.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use sss_wire::server::{LateListeners, Server};
use sss_wire::wire::Wires;
use sss_wire::{Client, Config};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Routes};
use crate::advertise::{own_locations, register};
use crate::descriptors::DescriptorBudget;
use crate::instances::{Instance, Instances};
use crate::listen::{self, Endpoint, LocalEndpoints};
use crate::metrics::Metrics;
use crate::reload::Reloader;
use crate::service::Service;
use crate::{CommandLine, Context, Daemon, Listen, Options, Pacer};

/// How long background work, such as a delivery that is under way, may delay a stop.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// How often a daemon looks whether this machine has got one more of its addresses.
const ADDRESS_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A daemon that is serving.
pub struct Running<D: Daemon> {
    instances: Arc<Instances<D>>,
    server: Server,
    admin: Option<SocketAddr>,
    reloader: Arc<Reloader>,
    /// Why a replica cannot use the state in etcd, once it has found that.
    failure: Arc<SetOnce<String>>,
}

impl<D: Routes> Running<D> {
    /// Loads the state, and only then listens. A replica listens at once, and is `unavailable`
    /// until it has loaded.
    pub async fn start(CommandLine { common, own }: CommandLine<D>) -> Result<Self> {
        D::check_options(&common, &own)?;
        let mut context = new_context::<D>(common)?;
        let options = context.options.clone();
        let wires = context.client.wires().clone();
        let LocalEndpoints {
            endpoints, absent, ..
        } = listen::wait_for_endpoints(D::NAME, &options, &wires).await?;
        let admin_addresses = match &options.admin {
            Some(address) => Some(listen::addresses_for("--admin", address, &wires).await?),
            None => None,
        };
        let reloader =
            Reloader::start(D::NAME, options.clone(), endpoints.clone(), &wires.config())?;
        reloader.check_daemon_user(&wires.config()).await?;
        let reloader = Arc::new(reloader);
        let standalone = if options.etcd.is_empty() {
            Some(Instance::open_standalone(&context, &own).await?)
        } else {
            None
        };

        let admin_sockets = admin_addresses.map(admin::bind).transpose()?;
        let listeners = endpoints
            .iter()
            .map(|endpoint| endpoint.bind(D::NAME, &wires));
        let listeners = listeners.collect::<Result<Vec<_>>>()?;
        let ports = listeners.iter().map(|listener| listener.address().port());
        let bound: Vec<(Endpoint, u16)> = endpoints.iter().cloned().zip(ports).collect();
        if standalone.is_none() {
            context.own_locations = own_locations(&context, &bound).await?.into();
        }
        for (endpoint, port) in bound {
            register_if_unlisted::<D>(&context, endpoint, port);
        }
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(version, "{} is listening on {listeners:?}", D::NAME);

        let max_clients = context.descriptors.clients;
        let instances = Arc::new(Instances::new(context, own));
        let failure = Arc::<SetOnce<String>>::default();
        match standalone {
            Some(instance) => instances.set_current(instance),
            None => instances
                .context
                .spawn(run_replica(instances.clone(), failure.clone())),
        }
        let server = Server::start_limited(listeners, Service(instances.clone()), max_clients);
        let late = serve_late_addresses::<D>(
            instances.context.clone(),
            server.late_listeners(),
            endpoints,
            absent,
        );
        instances.context.spawn(late);
        let admin = admin_sockets.map(|sockets| {
            admin::serve(
                sockets,
                instances.clone(),
                server.traffic(),
                reloader.clone(),
            )
        });
        Ok(Self {
            instances,
            server,
            admin,
            reloader,
            failure,
        })
    }

    /// Reads the configuration, the secret and the certificates again. If any is wrong, all the old
    /// ones stay. Connections that the new ones do not admit are closed.
    pub async fn reload(&self) -> Result<()> {
        self.reloader
            .reload(self.instances.context.client.wires())
            .await?;
        self.server.review_credentials().await;
        if let Ok(instance) = self.instances.current() {
            instance.daemon.reconfigure().await;
        }
        Ok(())
    }

    /// Completes if a replica finds that it cannot use the state in etcd.
    pub async fn failure(&self) -> anyhow::Error {
        anyhow!(self.failure.wait().await.clone())
    }

    /// The address of its admin port, if it has one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin
    }

    /// Finishes the requests in hand, answers waiting ones, and closes the journal.
    pub async fn stop(self) {
        let context = &self.instances.context;
        context.stop.cancel();
        context.pacer.close();
        self.server.shutdown().await;
        context.tasks.close();
        drop(tokio::time::timeout(SHUTDOWN_TIMEOUT, context.tasks.wait()).await);
        if let Ok(instance) = self.instances.current() {
            instance.daemon.close().await;
            if let Some(replica) = &instance.context.replica {
                replica.leave_election().await;
            }
        }
        tracing::info!("{} has stopped", D::NAME);
    }
}

fn new_context<D: Daemon>(options: Options) -> Result<Context> {
    options.check()?;
    let config = Config::find(options.config.as_deref())?;
    let context = Context {
        component: D::NAME,
        descriptors: DescriptorBudget::divide(&options, D::OUTGOING_PERCENT),
        options: Arc::new(options),
        client: Client::with_wires(Wires::new(config).pinned()),
        metrics: Arc::new(Metrics::new()),
        pacer: Arc::new(Pacer::new()),
        rate_limiter: Arc::default(),
        tasks: TaskTracker::new(),
        stop: CancellationToken::new(),
        own_locations: Arc::default(),
        replica: None,
    };
    let pacer = context.pacer.clone();
    context.spawn(async move { pacer.refill().await });
    Ok(context)
}

fn register_if_unlisted<D: Daemon>(context: &Context, endpoint: Endpoint, port: u16) {
    let config = context.client.wires().config();
    if D::REGISTERS_ITSELF && config.locations_of(D::NAME).next().is_none() {
        register(context, endpoint, port);
    }
}

/// Listens on each of `absent` once this machine has it: an interface that comes up late, a
/// floating address, or a name that did not resolve. The other head nodes' addresses never come.
async fn serve_late_addresses<D: Daemon>(
    context: Context,
    server: LateListeners,
    mut serving: Vec<Endpoint>,
    mut absent: Vec<Listen>,
) {
    let wires = context.client.wires();
    let mut open = Vec::new();
    while !absent.is_empty() {
        tokio::time::sleep(ADDRESS_POLL_INTERVAL).await;
        let serve_new = async {
            let here = listen::local_endpoints(&absent, &context.options, wires).await?;
            for endpoint in here.endpoints {
                if serving.iter().any(|served| served.covers(&endpoint)) {
                    continue;
                }
                let listener = endpoint.bind(D::NAME, wires)?;
                let port = listener.address().port();
                tracing::info!("{} is listening on {listener:?} too", D::NAME);
                open.push(server.add(listener)?);
                serving.push(endpoint.clone());
                register_if_unlisted::<D>(&context, endpoint, port);
            }
            anyhow::Ok(here.absent)
        };
        match serve_new.await {
            Ok(still_absent) => absent = still_absent,
            Err(error) => sss_net::warn_throttled!("cannot serve a new address: {error:#}"),
        }
    }
    context.stopping().await;
}

async fn run_replica<D: Daemon>(instances: Arc<Instances<D>>, failure: Arc<SetOnce<String>>) {
    if let Err(error) = instances.run_as_replica().await {
        drop(failure.set(format!("{error:#}")));
    }
}
