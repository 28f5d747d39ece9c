//! The admin port: read-only HTTP with no login.

mod discovery;
mod recent;
mod routes;
mod tables;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use sss_wire::server::Traffic;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use self::tables::Tables;
use crate::reload::Reloads;
use crate::terms::Terms;
use crate::{Address, Daemon, listen};

const MOST_CONNECTIONS: usize = 128;
const HEAD_TIME: Duration = Duration::from_secs(5);
const CONNECTION_TIME: Duration = Duration::from_secs(60);

/// What the port reports on.
pub(crate) struct Admin<D> {
    terms: Arc<Terms<D>>,
    traffic: Traffic,
    reloads: Arc<Reloads>,
    tables: Tables,
    /// However many look at the page, it searches the log once at a time.
    searching: tokio::sync::Mutex<()>,
}

impl<D> Admin<D> {
    pub(crate) fn new(terms: Arc<Terms<D>>, traffic: Traffic, reloads: Arc<Reloads>) -> Self {
        Self {
            terms,
            traffic,
            reloads,
            tables: Tables::default(),
            searching: Default::default(),
        }
    }
}

/// At least one socket, each with its address.
pub(crate) struct Sockets(Vec<(TcpListener, SocketAddr)>);

pub(crate) fn bind(address: &Address) -> Result<Sockets> {
    let locals = listen::local_addresses(address);
    ensure!(
        !locals.is_empty(),
        "--admin names {:?}, which is not a name or address of this machine",
        address.host
    );
    let bind = |local: SocketAddr| {
        let bound = sss_wire::internal::listen(local)
            .and_then(|socket| socket.local_addr().map(|at| (socket, at)));
        bound.with_context(|| format!("cannot open the admin port on {local}"))
    };
    locals
        .into_iter()
        .map(bind)
        .collect::<Result<_>>()
        .map(Sockets)
}

/// Serves until the daemon stops, and returns the first address.
pub(crate) fn serve<D: Daemon>(Sockets(sockets): Sockets, admin: Admin<D>) -> SocketAddr {
    let (admin, first) = (Arc::new(admin), sockets[0].1);
    for (socket, address) in sockets {
        admin.terms.context.spawn(accept_all(
            socket,
            address.ip().is_loopback(),
            admin.clone(),
        ));
    }
    tracing::info!("the status page of {} is at http://{first}/", D::NAME);
    first
}

async fn accept_all<D: Daemon>(listener: TcpListener, is_private: bool, admin: Arc<Admin<D>>) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let served = admin.clone();
        let service = service_fn(move |request| {
            let admin = served.clone();
            async move { Ok::<_, Infallible>(admin.answer(request, is_private).await) }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .half_close(true)
            .max_buf_size(16 << 10);
        // With one request a connection, its time limit never cuts a scrape that has just begun.
        let connection = http
            .keep_alive(false)
            .serve_connection(TokioIo::new(socket), service);
        admin.terms.context.spawn(async move {
            drop(tokio::time::timeout(CONNECTION_TIME, connection).await);
            drop(place);
        });
    }
}
