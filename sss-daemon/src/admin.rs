//! The admin port: read-only HTTP with no login.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::{Address, Context, Daemon, listen};

const MOST_CONNECTIONS: usize = 128;
const HEAD_TIME: Duration = Duration::from_secs(5);
const CONNECTION_TIME: Duration = Duration::from_secs(60);

/// Serves until the daemon stops, and returns the address that was bound.
pub(crate) fn serve<D: Daemon>(address: &Address, daemon: &Arc<D>, context: &Context) -> Result<SocketAddr> {
    let locals = listen::local_addresses(address);
    ensure!(!locals.is_empty(), "--admin names {:?}, which is not a name or address of this machine", address.host);
    let mut bound = Vec::new();
    for local in locals {
        let listener = bind(local).with_context(|| format!("cannot open the admin port on {local}"))?;
        bound.push(listener.local_addr()?);
        context.spawn(accept_all(listener, daemon.clone(), context.clone()));
    }
    tracing::info!("the admin port of {} is at http://{}/", D::NAME, bound[0]);
    Ok(bound[0])
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

async fn accept_all<D: Daemon>(listener: TcpListener, daemon: Arc<D>, context: Context) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let daemon = daemon.clone();
        let service = service_fn(move |request| std::future::ready(Ok::<_, Infallible>(answer(&*daemon, &request))));
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).half_close(true).max_buf_size(16 << 10);
        let connection = http.serve_connection(TokioIo::new(socket), service);
        context.spawn(async move {
            drop(tokio::time::timeout(CONNECTION_TIME, connection).await);
            drop(place);
        });
    }
}

fn answer(daemon: &impl Daemon, request: &Request<Incoming>) -> Response<Full<Bytes>> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match request.uri().path() {
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" => match daemon.fault() {
            None => text(StatusCode::OK, "ready"),
            Some(fault) => text(StatusCode::SERVICE_UNAVAILABLE, &fault),
        },
        _ => text(StatusCode::NOT_FOUND, "this port has /healthz and /readyz"),
    }
}

fn text(status: StatusCode, line: &str) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(format!("{line}\n")));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
