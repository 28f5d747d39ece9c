//! Starting and stopping a daemon.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use sss_wire::server::{Handler, Listener, Server};
use sss_wire::wire::Wires;
use sss_wire::{Client, Config, Info, Lease, Location, LocationField, Refusal, Reply, Request, SERVICE_DIRECTORY};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Admin};
use crate::listen::{self, Plan};
use crate::metrics::Metrics;
use crate::reload::Reloads;
use crate::{Context, Options, Reading, Verb};

/// How long background work, such as a delivery that is under way, may delay a stop.
const GRACE: Duration = Duration::from_secs(1);
const OWN_LEASE_SECONDS: &str = "15";

/// One of the two daemons.
pub trait Daemon: Send + Sync + Sized + 'static {
    /// Its component name.
    const NAME: &'static str;
    /// The name of its program.
    const PROGRAM: &'static str;
    /// One line for `--help`.
    const ABOUT: &'static str;
    /// The extensions that it lists in `<info>`.
    const EXTENSIONS: &'static [&'static str];

    /// Loads its whole state, and starts its background tasks.
    fn open(context: &Context) -> impl Future<Output = Result<Self>>;

    /// Answers one request, and sets `verb` once it has read it.
    fn answer(&self, request: Request, verb: &mut Verb) -> impl Future<Output = Result<Reply, Refusal>> + Send;

    /// The configuration has been read again.
    fn reconfigure(&self) -> impl Future<Output = ()> {
        async {}
    }

    /// Its own figures for `/metrics`.
    fn readings(&self) -> Vec<Reading>;

    /// Every location, if it is the daemon that holds them.
    fn locations(&self) -> Option<Vec<Listed>> {
        None
    }

    /// Why it cannot take changes just now, if it cannot.
    fn fault(&self) -> Option<String>;

    /// Stores what is left to store. No request is under way any more.
    fn close(&self) -> impl Future<Output = ()>;

    /// The answer to `<get-info/>`.
    fn info() -> Reply {
        Info::new(Self::NAME, env!("CARGO_PKG_VERSION"), Self::EXTENSIONS.iter().copied()).to_xml().into()
    }
}

/// A location, and the time that its lease has left if that is known.
pub type Listed = (Arc<Location>, Option<Duration>);

/// A daemon that is serving.
#[derive(Debug)]
pub struct Running<D> {
    daemon: Arc<D>,
    context: Context,
    server: Server,
    admin: Option<SocketAddr>,
    reloads: Arc<Reloads>,
}

struct Served<D>(Arc<D>, Arc<Metrics>);

impl<D: Daemon> Handler for Served<D> {
    async fn handle(&self, request: Request) -> Reply {
        let (started, mut verb) = (Instant::now(), Verb::Other);
        let answer = self.0.answer(request, &mut verb).await;
        self.1.note_request(verb, started, answer.as_ref().err());
        answer.into()
    }
}

impl<D: Daemon> Running<D> {
    /// Loads the state, and only then listens, so that nothing is answered from half of it.
    pub async fn start(options: Options) -> Result<Self> {
        let client = Client::with_wires(Wires::new(Config::find(options.config.as_deref())?).pinned());
        let plans = listen::plan(D::NAME, &options, client.wires())?;
        let options = Arc::new(options);
        let reloads = Arc::new(Reloads::start(D::NAME, options.clone(), plans.clone(), &client.wires().config())?);
        let (tasks, stop) = (TaskTracker::new(), CancellationToken::new());
        let context = Context { component: D::NAME, options, client, metrics: Arc::new(Metrics::new()), tasks, stop };
        let daemon = Arc::new(D::open(&context).await?);

        let admin = context.options.admin.as_ref().map(admin::bind).transpose()?;
        let listeners = listen::bind(D::NAME, &plans, context.client.wires())?;
        if D::NAME != SERVICE_DIRECTORY && context.client.wires().config().locations_of(D::NAME).next().is_none() {
            plans.into_iter().zip(&listeners).for_each(|(plan, listener)| announce(&context, plan, listener));
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "{} is listening on {listeners:?}", D::NAME);
        let server = Server::start(listeners, Served(daemon.clone(), context.metrics.clone()));
        let admin = admin.map(|sockets| {
            admin::serve(sockets, Admin::new(daemon.clone(), context.clone(), server.traffic(), reloads.clone()))
        });
        Ok(Self { server, daemon, context, admin, reloads })
    }

    /// Reads the configuration, the secret and the certificates again. If any is wrong, all the old ones stay.
    pub async fn reload(&self) -> Result<()> {
        let (reloads, wires) = (self.reloads.clone(), self.context.client.wires().clone());
        tokio::task::spawn_blocking(move || reloads.reload(&wires)).await??;
        self.daemon.reconfigure().await;
        Ok(())
    }

    /// The address of its admin port, if it has one.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.admin
    }

    /// Finishes the requests in hand, answers waiting ones, and closes the journal.
    pub async fn stop(self) {
        self.context.stop.cancel();
        self.server.shutdown().await;
        self.context.tasks.close();
        drop(tokio::time::timeout(GRACE, self.context.tasks.wait()).await);
        self.daemon.close().await;
        tracing::info!("{} has stopped", D::NAME);
    }
}

/// Registers a daemon that the configuration does not list, so that clients can still find it.
fn announce(context: &Context, plan: Plan, listener: &Listener) {
    let (context, address) = (context.clone(), listener.address());
    context.clone().spawn_with_grace(async move {
        match context.stop.run_until_cancelled(register(&context, plan, address)).await {
            Some(Ok(lease)) => {
                context.stopping().await;
                drop(lease.release().await);
            }
            Some(Err(error)) => tracing::error!("cannot register {}: {error}", context.component),
            None => {}
        }
    });
}

async fn register(context: &Context, plan: Plan, address: SocketAddr) -> Result<Lease, sss_wire::Error> {
    let host = match plan.host.parse::<std::net::IpAddr>() {
        Ok(any) if any.is_unspecified() => {
            sss_wire::internal::route_to_directory(&context.client.wires().config()).await?.to_string()
        }
        _ => plan.host,
    };
    let location = Location::new(context.component, &host, address.port(), &plan.wire)?;
    context.client.with_patience(Duration::MAX).hold(location.with(LocationField::Ttl, OWN_LEASE_SECONDS)?).await
}
