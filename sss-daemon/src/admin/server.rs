//! Accepting connections on the admin port.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use sss_wire::server::Traffic;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::port::AdminPort;
use super::routes::Routes;
use crate::instances::Instances;
use crate::listen::bind_tcp;
use crate::reload::Reloader;

const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);

/// The admin port's sockets, each with its address. There is at least one.
pub(crate) struct Sockets(Vec<(TcpListener, SocketAddr)>);

pub(crate) fn bind(locals: Vec<SocketAddr>) -> Result<Sockets> {
    locals
        .into_iter()
        .map(|local| bind_tcp("admin", local))
        .collect::<Result<_>>()
        .map(Sockets)
}

/// Serves until the daemon stops, and returns the first address.
pub(crate) fn serve<D: Routes>(
    Sockets(sockets): Sockets,
    instances: Arc<Instances<D>>,
    traffic: Traffic,
    reloader: Arc<Reloader>,
) -> SocketAddr {
    let port = Arc::new(AdminPort {
        instances,
        traffic,
        reloader,
        memory: D::Memory::default(),
    });
    let context = &port.instances.context;
    let first = sockets[0].1;
    let max_connections = (context.descriptors.admin / sockets.len()).max(1);
    for (socket, address) in sockets {
        let is_loopback = address.ip().is_loopback();
        context.spawn(accept_all(
            socket,
            is_loopback,
            max_connections,
            port.clone(),
        ));
    }
    tracing::info!("the status page of {} is at http://{first}/", D::NAME);
    first
}

async fn accept_all<D: Routes>(
    listener: TcpListener,
    is_loopback: bool,
    max_connections: usize,
    port: Arc<AdminPort<D>>,
) {
    let permits = Arc::new(Semaphore::new(max_connections));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let served = port.clone();
        let service = service_fn(move |request| {
            let port = served.clone();
            async move { Ok::<_, Infallible>(port.answer(request, is_loopback).await) }
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .half_close(true)
            .max_buf_size(16 << 10);
        // With one request a connection, its time limit never cuts a scrape that has just begun.
        let connection = http
            .keep_alive(false)
            .serve_connection(TokioIo::new(socket), service);
        let serve = async move {
            drop(tokio::time::timeout(CONNECTION_TIMEOUT, connection).await);
            drop(permit);
        };
        let context = &port.instances.context;
        context
            .tasks
            .spawn(context.stop.clone().run_until_cancelled_owned(serve));
    }
}
