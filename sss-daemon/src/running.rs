//! Starting and stopping a daemon.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use sss_wire::server::{Listener, Server};
use sss_wire::wire::Wires;
use sss_wire::{Client, Config, SERVICE_DIRECTORY};
use tokio::sync::SetOnce;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{self, Admin};
use crate::announce::{announce, own_locations};
use crate::listen::{self, Plan};
use crate::metrics::Metrics;
use crate::reload::Reloads;
use crate::terms::{Served, Terms};
use crate::{Context, Daemon, Options};

/// How long background work, such as a delivery that is under way, may delay a stop.
const GRACE: Duration = Duration::from_secs(1);

/// A daemon that is serving.
#[derive(Debug)]
pub struct Running<D> {
    terms: Arc<Terms<D>>,
    server: Server,
    admin: Option<SocketAddr>,
    reloads: Arc<Reloads>,
    failure: Arc<SetOnce<String>>,
}

impl<D: Daemon> Running<D> {
    /// Loads the state, and only then listens. A replica listens at once, and is `unavailable` until it has loaded.
    pub async fn start(options: Options) -> Result<Self> {
        options.check()?;
        let client =
            Client::with_wires(Wires::new(Config::find(options.config.as_deref())?).pinned());
        let (plans, options) = (
            listen::plan(D::NAME, &options, client.wires())?,
            Arc::new(options),
        );
        let reloads = Arc::new(Reloads::start(
            D::NAME,
            options.clone(),
            plans.clone(),
            &client.wires().config(),
        )?);
        let mut context = Context {
            component: D::NAME,
            options,
            client,
            metrics: Arc::new(Metrics::new()),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
            own_locations: Arc::default(),
            standing: None,
            forwarder: Arc::default(),
        };
        let alone = if context.options.etcd.is_empty() {
            Some(Terms::open_alone(&context).await?)
        } else {
            None
        };

        let admin = context
            .options
            .admin
            .as_ref()
            .map(admin::bind)
            .transpose()?;
        let listeners = listen::bind(D::NAME, &plans, context.client.wires())?;
        let places: Vec<(Plan, u16)> = plans
            .into_iter()
            .zip(
                listeners
                    .iter()
                    .map(Listener::address)
                    .map(|address| address.port()),
            )
            .collect();
        if alone.is_none() {
            context.own_locations = own_locations(&context, &places).await?.into();
        }
        if D::NAME != SERVICE_DIRECTORY
            && context
                .client
                .wires()
                .config()
                .locations_of(D::NAME)
                .next()
                .is_none()
        {
            places
                .into_iter()
                .for_each(|(plan, port)| announce(&context, plan, port));
        }
        tracing::info!(
            version = env!("CARGO_PKG_VERSION"),
            "{} is listening on {listeners:?}",
            D::NAME
        );

        let (terms, failure) = (
            Arc::new(Terms::new(context)),
            Arc::<SetOnce<String>>::default(),
        );
        match (alone, terms.clone(), failure.clone()) {
            (Some(term), ..) => terms.begin(term),
            (None, replica, failure) => terms.context.spawn(async move {
                drop(
                    replica
                        .run_as_replica()
                        .await
                        .map_err(|error| failure.set(format!("{error:#}"))),
                );
            }),
        }
        let server = Server::start(listeners, Served(terms.clone()));
        let admin = admin.map(|sockets| {
            admin::serve(
                sockets,
                Admin::new(terms.clone(), server.traffic(), reloads.clone()),
            )
        });
        Ok(Self {
            terms,
            server,
            admin,
            reloads,
            failure,
        })
    }

    /// Reads the configuration, the secret and the certificates again. If any is wrong, all the old ones stay.
    pub async fn reload(&self) -> Result<()> {
        let (reloads, wires) = (
            self.reloads.clone(),
            self.terms.context.client.wires().clone(),
        );
        tokio::task::spawn_blocking(move || reloads.reload(&wires)).await??;
        if let Ok(term) = self.terms.now() {
            term.daemon.reconfigure().await;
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
        let context = &self.terms.context;
        context.stop.cancel();
        self.server.shutdown().await;
        context.tasks.close();
        drop(tokio::time::timeout(GRACE, context.tasks.wait()).await);
        if let Ok(term) = self.terms.now() {
            term.daemon.close().await;
            if let Some(standing) = &term.context.standing {
                standing.retire().await;
            }
        }
        tracing::info!("{} has stopped", D::NAME);
    }
}
